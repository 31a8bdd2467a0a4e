"""Whatever a receiver does, a request ends in a small result."""

import asyncio
import gzip
import itertools
import socket
import threading
from datetime import UTC, datetime

import pytest
import time_machine

from django_domain_events.contrib.webhooks.signing import is_signed, new_secret
from tests.ecosystem.webhook_transport.stand_ins import SECRET, in_a_loop, post, receiver, skip_ahead, until

pytestmark = pytest.mark.ecosystem


@pytest.fixture(autouse=True)
def allow_loopback(settings):
    settings.DOMAIN_EVENTS = {"WEBHOOKS": {"ALLOWED_NETWORKS": ["127.0.0.1"], "ALLOW_HTTP": True}}


def answer(status=200, body=b"", header="X: y"):
    return f"HTTP/1.1 {status} X\r\n{header}\r\nContent-Length: {len(body)}\r\n\r\n".encode() + body


def endless(start, repeated):
    async def write(writer):
        writer.write(start)
        while True:
            writer.write(repeated * 100)
            await writer.drain()
            await asyncio.sleep(0)

    return write


async def result_of(answer):
    async with receiver(answer) as server:
        return await post(server.url)


@in_a_loop
async def test_the_official_library_accepts_a_request_under_either_secret():
    from standardwebhooks import Webhook, WebhookVerificationError

    secrets = [new_secret(), new_secret()]
    async with receiver() as server:
        result = await post(
            server.url + "a%2Fb/é?sig=%2F%7e+x#top", '{"to": "Zoë"}'.encode(), secrets=secrets
        )

    [request] = server.requests
    assert (result.succeeded, result.status, result.answer, result.error) == (True, 200, "ok", "")
    assert request.line == "POST /a%2Fb/%C3%A9?sig=%2F%7e+x HTTP/1.1"
    assert (request.headers["Content-Type"], request.headers["webhook-id"]) == ("application/json", "msg_1")
    for secret in secrets:
        assert Webhook(secret).verify(request.body, dict(request.headers)) == {"to": "Zoë"}
    with pytest.raises(WebhookVerificationError):
        Webhook(SECRET).verify(request.body, dict(request.headers))


def test_we_accept_the_official_librarys_signature():
    from standardwebhooks import Webhook

    signature = Webhook(SECRET).sign("msg_1", datetime.fromtimestamp(1700, UTC), "é")

    assert is_signed(
        "é".encode(), webhook_id="msg_1", timestamp="1700", signature=signature, secrets=[SECRET]
    )


@pytest.mark.parametrize("status", [204, 299, 301, 307, 410, 500])
@in_a_loop
async def test_only_2xx_succeeds_and_no_redirect_is_followed(status):
    async with receiver() as elsewhere:
        result = await result_of(answer(status, header=f"Location: {elsewhere.url}"))

    assert (result.status, result.succeeded, elsewhere.writers) == (status, status < 300, [])


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("120", 120),
        ("9" * 5000, 3600),
        ("Mon, 01 Jan 2029 00:01:30 GMT", 90),
        ("Mon Jan  1 00:01:30 2029", 90),
        ("Sun, 06 Nov 1994 08:49:37 GMT", 0),
        *((bad, None) for bad in ("", "-1", "nan", "²", "soon", f"Mon, 01 Jan {'9' * 30} 00:00:00 GMT")),
    ],
    ids=lambda value: str(value)[:30],
)
def test_retry_after_is_seconds_or_a_date_and_at_most_an_hour(header, seconds):
    with time_machine.travel(datetime(2029, 1, 1, tzinfo=UTC), tick=False):
        assert asyncio.run(result_of(answer(429, header=f"Retry-After: {header}"))).retry_after == seconds


@in_a_loop
async def test_an_answer_is_text_that_any_database_and_terminal_can_take():
    result = await result_of(answer(500, "é\x00\x1b[2J\u202e\r\n".encode() + b"\xff"))

    assert result.answer == "é\\x00\\x1b[2J\\u202e\n\ufffd"


@in_a_loop
async def test_a_long_header_does_not_fail_a_request():
    assert (await result_of(answer(header="Content-Security-Policy: " + "a" * 20_000))).succeeded


@in_a_loop
async def test_only_the_start_of_an_endless_body_is_read():
    result = await result_of(endless(b"HTTP/1.1 200 OK\r\n\r\n", b"a" * 100))

    assert (result.succeeded, result.answer) == (True, "a" * 2048)


@in_a_loop
async def test_a_compressed_answer_is_not_unpacked():
    result = await result_of(answer(200, gzip.compress(b"bomb" * 1_000_000), "Content-Encoding: gzip"))

    assert result.succeeded
    assert result.answer.startswith("\\x1f")
    assert "bombbomb" not in result.answer


@pytest.mark.parametrize(
    ("start", "repeated"),
    [
        (b"SSH-2.0-private\r\n\r\n", b"a"),
        (b"HTTP/1.1 200 OK\r\n", b"A: b\r\n"),
        (b"HTTP/1.1 200 OK\r\nA: ", b"b" * 100),
        (b"", b"HTTP/1.1 100 Continue\r\n\r\n"),
    ],
    ids=["another protocol", "many headers", "one header", "continue"],
)
@in_a_loop
async def test_what_never_becomes_an_answer_fails_before_the_timeout(start, repeated):
    result = await result_of(endless(start, repeated))

    assert result.status is None
    assert result.error in ("The answer is not valid HTTP.", "The connection was closed without an answer.")


@pytest.mark.parametrize(
    ("start", "status", "error"),
    [
        (b"HTTP/1.1 200 OK\r\nA: ", None, "No answer within 15 seconds."),
        (b"HTTP/1.1 200 OK\r\n\r\n", 200, ""),
    ],
    ids=["headers", "body"],
)
@in_a_loop
async def test_a_byte_at_a_time_gets_15_seconds_in_all(start, status, error):
    async def drip(writer):
        writer.write(start)
        for count in itertools.count(1):
            writer.write(b"a")
            await writer.drain()
            await asyncio.sleep(0.002)
            if count in (5, 10, 15):
                skip_ahead(5)

    result = await result_of(drip)

    assert (result.status, result.error) == (status, error)
    assert len(result.answer) < 30


@in_a_loop
async def test_a_tls_handshake_that_hangs_times_out():
    async with receiver() as server:
        request = asyncio.create_task(post(f"https://127.0.0.1:{server.port}/"))
        await until(lambda: server.open)
        skip_ahead(15)

        assert (await request).error == "No answer within 15 seconds."
        await until(lambda: not server.open)


def test_lookups_that_hang_time_out_and_hold_up_neither_another_name_nor_the_loops_end(monkeypatch):
    released, hanging = threading.Event(), []

    def getaddrinfo(name, *_, **__):
        if name != "healthy.test":
            hanging.append(name)
            released.wait()
        return [(2, 1, 6, "", ("127.0.0.1", 0))]

    async def send_all():
        async with receiver() as server:
            stuck = asyncio.gather(*(post(f"http://a{n}.test:{server.port}/") for n in range(100)))
            await until(lambda: len(hanging) == 100)
            assert (await post(f"http://healthy.test:{server.port}/")).succeeded
            skip_ahead(15)
            assert {result.error for result in await stuck} == {"No answer within 15 seconds."}

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    try:
        asyncio.run(send_all())
    finally:
        released.set()
