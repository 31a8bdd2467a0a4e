import os
from unittest import mock

import pytest

from tests.admin.helpers import staff
from tests.browser.chromium import chromium


@pytest.fixture(scope="package")
def browser():
    # Playwright's synchronous API keeps an event loop in this thread, which Django takes for async code.
    with mock.patch.dict(os.environ, DJANGO_ALLOW_ASYNC_UNSAFE="true"), chromium() as browser:
        yield browser


@pytest.fixture
def visit(browser, live_server, project, settings):
    """Opens the admin as a user with the permissions given. Any console error or dialog fails the test."""
    settings.ROOT_URLCONF = "tests.browser.strict_site"
    settings.MIDDLEWARE = ["tests.browser.strict_site.only_own_files", *settings.MIDDLEWARE]
    # The server has been running since before these settings, and reads MIDDLEWARE only when told to.
    live_server.thread.httpd.get_app().application.load_middleware()
    contexts, complaints = [], []

    def visit(*permissions, **options):
        contexts.append(context := browser.new_context(base_url=live_server.url, **options))
        context.add_cookies(
            [{"name": "sessionid", "value": staff(*permissions).session.session_key, "url": live_server.url}]
        )
        page = context.new_page()
        page.on("console", lambda line: line.type == "error" and complaints.append(line.text))
        page.on("pageerror", lambda error: complaints.append(error.message))
        page.on("dialog", lambda dialog: (complaints.append(dialog.message), dialog.dismiss()))
        assert "content-security-policy" in page.goto("/admin/").headers
        return page

    yield visit
    for context in contexts:
        context.close()
    assert complaints == []


@pytest.fixture
def expect():
    from playwright.sync_api import expect

    expect.set_options(timeout=30_000)
    return expect
