"""The example shop, served by its own command with its own settings."""

import os
import re
import signal
import sqlite3
import sys
from contextlib import closing

import pytest

from tests.support.project import Process
from tests.support.waiting import wait_until

pytestmark = pytest.mark.browser


@pytest.fixture
def shop_url(tmp_path):
    own = {"DJANGO_SETTINGS_MODULE": "example_project.settings", "DATABASE_URL": f"sqlite:///{tmp_path}/shop"}
    server = Process(
        [sys.executable, "manage.py", "serve", "--port", "0"], os.environ | own, tmp_path / "log"
    )
    try:
        wait_until(lambda: "Password" in server.output, "the shop to open", explain=lambda: server.output)
        yield re.search(r"Shop +(\S+)", server.output)[1]
    finally:
        server.signal(signal.SIGINT)
        server.wait()


def test_a_double_click_orders_once_and_a_phone_shows_each_status(browser, expect, shop_url, tmp_path):
    with browser.new_context(viewport={"width": 390, "height": 800}) as context:
        page = context.new_page()
        page.goto(f"{shop_url}checkout/?quantity-mug=1")
        page.get_by_label("Email").fill("ada@example.com")
        page.get_by_label("Address").fill("Atlantis")
        # A real double click sends the form twice only if the first answer is slow. This always does.
        page.evaluate(
            """() => {
                const send = () => fetch("", {method: "POST", body: new FormData(document.forms[1])});
                return Promise.all([send(), send()]);
            }"""
        )
        page.get_by_role("button", name="Place order").dblclick()

        expect(page.get_by_role("heading", name="Order 1 is")).to_be_visible()
        wait_until(lambda: page.reload() and "Pay now" in page.content(), "the stock to be reserved")
        # A reload would race with the form's own navigation.
        with page.expect_navigation():
            page.get_by_role("button", name="Pay now").click()
        wait_until(lambda: page.reload() and "We do not deliver" in page.content(), "the shipment to fail")
        card = page.locator(".card").last.bounding_box()
        for status in [page.locator("th", has_text="Status"), *page.locator(".status").all()]:
            box = status.bounding_box()
            assert box["x"] + box["width"] <= card["x"] + card["width"] <= 390
    with closing(sqlite3.connect(tmp_path / "shop")) as database:
        assert database.execute("SELECT count(*) FROM orders_order").fetchone() == (1,)
