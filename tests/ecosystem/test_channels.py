"""Follows docs/recipes/channels.md in a new project, with Daphne, Redis, a manager and Chromium."""

import socket

import pytest

from tests.browser.chromium import chromium
from tests.support.recipe_project import RecipeProject
from tests.support.servers import HOST, Redis, free_port
from tests.support.waiting import wait_until

pytestmark = pytest.mark.ecosystem

PRINTED_REDIS_URL = "redis://127.0.0.1:6379/0"
MARKUP = "<b>left</b> at the door"


@pytest.fixture
def site(tmp_path):
    with Redis(durable=False) as redis, RecipeProject("recipes/channels.md", tmp_path) as site:
        settings = tmp_path / "mysite/settings.py"
        assert PRINTED_REDIS_URL in settings.read_text()
        settings.write_text(settings.read_text().replace(PRINTED_REDIS_URL, redis.url))
        site.run_printed("makemigrations orders")
        yield site


def serve(site, port):
    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex((HOST, port)) == 0

    server = site.start("runserver", "--noreload", f"{HOST}:{port}")
    wait_until(is_listening, "the web server", explain=lambda: server.output)
    return server


def test_the_pages_own_tests_pass(site):
    assert "Ran 2 tests" in site.run("test")


def test_a_browser_gets_a_change_at_once_and_catches_up_as_text_after_a_disconnection(site):
    from playwright.sync_api import expect

    port = free_port()
    site.run_printed("migrate")
    site.run("createsuperuser", "--noinput", "--username=ada", "--email=", DJANGO_SUPERUSER_PASSWORD="secret")
    site.shell("Order.objects.create(customer=User")
    manager = site.start("run_event_manager")
    server = serve(site, port)

    with chromium() as browser:
        page = browser.new_page()
        page.goto(f"http://{HOST}:{port}/orders/1/")
        page.fill("[name=username]", "ada")
        page.fill("[name=password]", "secret")
        sockets = []
        page.on("websocket", lambda opened: sockets.append(opened))
        page.click("[type=submit]")
        status = page.locator("#status")
        expect(status).to_have_text("placed", timeout=30_000)
        wait_until(lambda: "WebSocket CONNECT" in server.output, "the page", explain=lambda: server.output)

        site.shell("Order.objects.get(pk=1)")
        expect(status).to_have_text("shipped", timeout=30_000)
        assert len(sockets) == 1  # So the status was pushed, and did not come with a new connection.

        server.kill_group()
        assert manager.stop() == 0
        site.run("shell", "--command", f"Order.objects.get().change_status({MARKUP!r})")
        serve(site, port)
        expect(status).to_have_text(MARKUP, timeout=30_000)
