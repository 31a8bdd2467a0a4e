"""Certificates, proxies, and the reuse of connections."""

import asyncio
import gc
import ssl

import pytest
from asgiref.sync import async_to_sync

from tests.ecosystem.webhook_transport.stand_ins import (
    OK,
    Resolver,
    in_a_loop,
    post,
    receiver,
    until,
)

pytestmark = pytest.mark.ecosystem

LOCAL = {"ALLOWED_NETWORKS": ["127.0.0.1"], "ALLOW_HTTP": True}
CONNECTIONS = "django_domain_events.contrib.webhooks.transport.connections"


@pytest.fixture(autouse=True)
def allow_loopback(settings):
    settings.DOMAIN_EVENTS = {"WEBHOOKS": LOCAL}


def certificate_for(name, **options):
    """The contexts of a server, and of a client that trusts its authority."""
    import trustme

    authority = trustme.CA()
    server, client = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.issue_cert(name, **options).configure_cert(server)
    authority.configure_trust(client)
    return server, client


@pytest.mark.parametrize("host", ["hooks.test", "hooks.test."])
@in_a_loop
async def test_the_checked_address_is_dialled_under_the_urls_name(host):
    (serving, trusting), names, resolver = certificate_for("hooks.test"), [], Resolver(["127.0.0.1"])
    serving.sni_callback = lambda _, name, __: names.append(name)
    async with receiver(tls=serving) as server:
        for _ in range(2):
            assert (await post(f"https://{host}:{server.port}/", resolver=resolver, tls=trusting)).succeeded

    assert (names, resolver.asked) == (["hooks.test"], [host])
    assert server.requests[0].headers["Host"] == f"hooks.test:{server.port}"


@pytest.mark.parametrize(
    ("name", "trusted", "cause"),
    [
        ("other.test", True, "Hostname mismatch"),
        ("127.0.0.1", True, "Hostname mismatch"),
        ("hooks.test", False, "issuer"),
    ],
)
@in_a_loop
async def test_nothing_is_sent_to_a_server_with_a_bad_certificate(name, trusted, cause):
    serving, trusting = certificate_for(name)
    network = {"resolver": Resolver(["127.0.0.1"])} | ({"tls": trusting} if trusted else {})
    async with receiver(tls=serving) as server:
        result = await post(f"https://hooks.test:{server.port}/", **network)

    assert result.error.startswith("The certificate was refused: ")
    assert cause in result.error
    assert server.requests == []


@in_a_loop
async def test_a_connection_is_reused_without_cookies_or_netrc(monkeypatch, tmp_path):
    (tmp_path / "netrc").write_text("machine hooks.test login ann password secret")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    resolver = Resolver(["127.0.0.1"])
    # Together these answers are more than one request may read.
    answer = b"HTTP/1.1 204 OK\r\nSet-Cookie: a=b\r\nX: " + b"y" * 30_000 + b"\r\n\r\n"
    async with receiver(answer) as server:
        for path in "abcd":
            assert (await post(f"http://hooks.test:{server.port}/{path}", resolver=resolver)).succeeded

    assert len(server.writers) == 1
    assert {(one.headers["Cookie"], one.headers["Authorization"]) for one in server.requests} == {
        (None, None)
    }


@in_a_loop
async def test_an_open_connection_serves_neither_another_name_nor_stricter_rules(settings):
    resolver = Resolver(["127.0.0.1"], ["10.0.0.5"], ["127.0.0.1"])
    async with receiver() as server:
        assert (await post(f"http://a.test:{server.port}/", resolver=resolver)).succeeded
        assert (await post(f"http://b.test:{server.port}/", resolver=resolver)).refused
        settings.DOMAIN_EVENTS = {"WEBHOOKS": {"ALLOW_HTTP": True}}
        assert (await post(f"http://a.test:{server.port}/", resolver=resolver)).refused

    assert len(server.requests) == 1


@in_a_loop
async def test_a_name_is_checked_again_when_its_connection_is_old(monkeypatch):
    monkeypatch.setattr(f"{CONNECTIONS}.REUSE_SECONDS", 0)
    resolver = Resolver(["127.0.0.1"], ["10.0.0.5"])
    async with receiver() as server:
        assert (await post(f"http://a.test:{server.port}/", resolver=resolver)).succeeded
        assert (await post(f"http://a.test:{server.port}/", resolver=resolver)).refused
        await until(lambda: not server.open)


@in_a_loop
async def test_a_server_that_closes_each_connection_is_dialled_only_at_the_checked_address():
    resolver = Resolver(["127.0.0.1"], ["10.0.0.5"])
    async with receiver(b"HTTP/1.1 204 OK\r\nConnection: close\r\n\r\n") as server:
        for _ in range(2):
            assert (await post(f"http://a.test:{server.port}/", resolver=resolver)).succeeded

    assert (len(server.writers), resolver.asked) == (2, ["a.test"])


@in_a_loop
async def test_only_a_reused_connection_that_breaks_is_tried_again():
    async def answer_two(writer):
        writer.write(OK) if len(server.requests) in (1, 3) else writer.close()

    async with receiver(answer_two) as server:
        results = [await post(server.url) for _ in range(3)]

    assert [result.error for result in results] == ["", "", "The connection was closed without an answer."]
    assert len(server.requests) == 5


@in_a_loop
async def test_an_idle_connection_is_closed_when_its_server_speaks_unasked():
    async with receiver() as server:
        await post(server.url)
        server.writers[0].write(b"HTTP/1.1 410 Gone\r\nContent-Length: 0\r\n\r\n")
        for _ in range(10):
            await asyncio.sleep(0.002)

        assert (await post(server.url)).status == 200
        assert len(server.writers) == 2


@in_a_loop
async def test_the_connections_that_were_used_longest_ago_are_closed(monkeypatch):
    monkeypatch.setattr(f"{CONNECTIONS}.MOST_IDLE", 2)
    resolver = Resolver(["127.0.0.1"])
    async with receiver() as server:
        for name in "abacab":
            await post(f"http://{name}:{server.port}/", resolver=resolver)
        await until(lambda: server.open == 2)

    assert resolver.asked == list("abcb")


def test_a_loop_that_lasts_one_call_leaves_nothing_open():
    async def send_one():
        async with receiver() as server:
            return await post(server.url)

    assert async_to_sync(send_one)().succeeded
    from django_domain_events.contrib.webhooks.transport.connections import _pools

    assert not _pools
    gc.collect()  # An open socket or session would warn now, which fails the test.


@in_a_loop
async def test_a_cancelled_request_closes_its_connection():
    async with receiver(b"") as server:
        request = asyncio.create_task(post(server.url))
        await until(lambda: server.requests)
        request.cancel()
        await until(lambda: not server.open)

    assert request.cancelled()


@in_a_loop
async def test_a_proxy_gets_its_password_and_tunnels_to_the_name(settings):
    serving, trusting = certificate_for("hooks.test")

    async def tunnel_to_itself(writer):
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n" if len(proxy.requests) == 1 else OK)
        if len(proxy.requests) == 1:
            await writer.start_tls(serving)

    async with receiver(tunnel_to_itself) as proxy:
        settings.DOMAIN_EVENTS = {"WEBHOOKS": {"PROXY": f"http://ann:secret@127.0.0.1:{proxy.port}"}}
        result = await post("https://hooks.test/a", resolver=Resolver([], ["127.0.0.1"]), tls=trusting)

    assert result.succeeded
    assert [(one.line, one.headers["Proxy-Authorization"]) for one in proxy.requests] == [
        ("CONNECT hooks.test:443 HTTP/1.1", "Basic YW5uOnNlY3JldA=="),
        ("POST /a HTTP/1.1", None),
    ]


@in_a_loop
async def test_a_proxys_refusal_is_not_the_endpoints_status(settings):
    async with receiver(b"HTTP/1.1 407 No\r\nContent-Length: 0\r\n\r\n") as proxy:
        settings.DOMAIN_EVENTS = {"WEBHOOKS": {"PROXY": f"http://ann:secret@127.0.0.1:{proxy.port}"}}
        result = await post("https://hooks.test/", resolver=Resolver([], ["127.0.0.1"]))

    assert (result.status, result.error) == (None, "The proxy answered 407.")
