"""`make demo` and `make serve`, with real processes and a database of their own."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from urllib.parse import urlencode, urljoin
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

import pytest
from django.conf import settings

MANAGE = [sys.executable, settings.BASE_DIR / "manage.py"]


@pytest.fixture(autouse=True)
def own_database(tmp_path, monkeypatch):
    monkeypatch.setenv("DATABASE_URL", f"sqlite:///{tmp_path}/shop.sqlite3")


class Browser:
    def __init__(self):
        self.opener = build_opener(ProxyHandler({}), HTTPCookieProcessor())

    def open(self, url, data=None):
        with self.opener.open(url, data, timeout=30) as response:
            self.url, self.page = response.url, response.read().decode()
        return self.page

    def submit(self, url, **fields):
        token = re.search(r'name="csrfmiddlewaretoken" value="(\w+)"', self.open(url))[1]
        action = re.search(r'<form (?=[^>]*method="post")(?:[^>]*action="(.*?)")?', self.page)[1]
        return self.open(
            urljoin(self.url, action), urlencode({"csrfmiddlewaretoken": token, **fields}).encode()
        )

    def reload_until(self, text):
        deadline = time.monotonic() + 30
        while text not in self.open(self.url):
            assert time.monotonic() < deadline, f"{text!r} never appeared in:\n{self.page}"
            time.sleep(0.2)


def read_value(stream, label):
    for line in stream:
        if found := re.fullmatch(rf"\s+{label}\s+(\S+)\s*", line):
            return found[1]
    raise AssertionError(f"serve ended without printing {label!r}")


def test_the_demo_can_be_run_twice():
    for _ in range(2):
        demo = subprocess.run([*MANAGE, "demo"], capture_output=True, text=True, timeout=90)

        assert demo.returncode == 0, demo.stdout + demo.stderr
        assert "Rolled back: 0 events stored" in demo.stdout
        first_round, after_retry, outage, payment, too_late = re.split(
            "retry what failed|partner goes down|webhook comes in|misses its deadline", demo.stdout
        )
        assert len(re.findall(r"inventory\.reserve_stock +succeeded", first_round)) == 3
        assert re.search(r"(?s)CardDeclined.*inventory\.release_stock +succeeded", first_round)
        assert re.search(r"shipping\.book_shipment +succeeded on attempt 2", first_round)
        assert re.search(r"shipping\.book_shipment +failed", first_round)
        assert re.search(r"shipping\.book_shipment +succeeded", after_retry)
        assert re.search(r"(?s)book_shipment has opened.*book_shipment has closed", demo.stdout + demo.stderr)
        assert len(re.findall(r"shipping\.book_shipment +succeeded", outage)) == 6
        assert "Payment events stored: 1." in payment
        assert payment.count('"status":"paid"') == 1
        assert re.search(r"(?s)release_stock +succeeded.*payments\.refund +succeeded", too_late)
        assert "make serve" in demo.stdout.splitlines()[-1]


def test_serve_delivers_a_checkout_and_its_payment_and_stops_on_ctrl_c():
    command = [*MANAGE, "serve", "--port=0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True) as serve:
        try:
            shop, password = read_value(serve.stdout, "Shop"), read_value(serve.stdout, "Password")
            browser = Browser()

            browser.submit(f"{shop}checkout/?quantity-mug=1", email="ada@example.com", address="12 Mill Lane")
            browser.reload_until("Pay now")
            browser.reload_until("to one endpoint")

            browser.submit(browser.url)
            browser.reload_until("Tracking number")

            browser.submit(f"{shop}back-office/", username="admin", password=password)
            browser.reload_until("Thank you for order 1")
        finally:
            os.killpg(serve.pid, signal.SIGINT)
        # The manager and its workers share the pipe, so this returns only once all have gone.
        output, _ = serve.communicate(timeout=30)

    assert serve.returncode == 0, output


def test_serve_says_when_its_port_is_taken():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        command = [*MANAGE, "serve", f"--port={taken.getsockname()[1]}"]
        serve = subprocess.run(command, capture_output=True, text=True, timeout=60)

    assert serve.returncode == 1
    assert "make serve PORT=" in serve.stderr
