"""Opens connections to checked addresses only, and keeps a bounded number of them for reuse."""

import asyncio
import socket
import ssl
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from aiohttp import ClientResponse, ClientSession, ClientTimeout, DummyCookieJar, TCPConnector
from aiohttp.abc import AbstractResolver, ResolveResult
from yarl import URL

from django_domain_events.conf import WebhookSettings
from django_domain_events.contrib.webhooks.transport.guard import check_if_resolvable, checked_addresses
from django_domain_events.contrib.webhooks.transport.lookup import Resolver, look_up
from django_domain_events.contrib.webhooks.transport.sockets import Allowance, LimitedSocket

MOST_IDLE = 200
#: After this long a name is resolved and checked again, so a busy endpoint that moves is followed.
REUSE_SECONDS = 60.0
# For one request: the TLS handshake, the headers and the start of the body.
_MOST_BYTES_READ = 65_536


class ProxyNotFound(OSError):
    """The proxy's own name does not resolve."""


@dataclass(frozen=True, slots=True)
class Network:
    """How names are resolved, sockets made and certificates checked. Tests replace these."""

    resolver: Resolver = look_up
    #: Is given one result of getaddrinfo(), and makes the socket that will connect to it.
    connector: Callable[[Any], socket.socket] = lambda found: socket.socket(*found[:3])
    tls: ssl.SSLContext | None = None


@dataclass(frozen=True, slots=True)
class Route:
    """Requests share a connection only if all of this is equal, so none escapes its own checks."""

    origin: URL
    rules: WebhookSettings
    network: Network


class Connection:
    """An aiohttp session for one request at a time. If it reconnects, it does so to the same addresses."""

    def __init__(self, route: Route, addresses: list[str]) -> None:
        self.route, self.expires_at = route, time.monotonic() + REUSE_SECONDS
        allowance = self._allowance = Allowance()
        connector = TCPConnector(
            resolver=_FixedAnswer(addresses),
            use_dns_cache=False,
            socket_factory=lambda found: LimitedSocket(route.network.connector(found), allowance),
            ssl=route.network.tls or True,
        )
        self._session = ClientSession(
            connector=connector,
            proxy=route.rules.proxy,
            trust_env=False,
            cookie_jar=DummyCookieJar(),
            auto_decompress=False,
            timeout=ClientTimeout(),
            max_field_size=_MOST_BYTES_READ,
        )

    @classmethod
    async def checked(cls, route: Route) -> "Connection":
        """Raises RefusedURL, or OSError if the name does not resolve."""
        resolver = route.network.resolver
        if not route.rules.proxy:
            return cls(route, list(map(str, await checked_addresses(route.origin, route.rules, resolver))))
        await check_if_resolvable(route.origin, route.rules, resolver)
        try:
            return cls(route, list(await resolver(URL(route.rules.proxy).raw_host or "")))
        except OSError as error:
            raise ProxyNotFound from error

    @asynccontextmanager
    async def post(self, url: URL, body: bytes, headers: dict[str, str]) -> AsyncIterator[ClientResponse]:
        self._allowance.bytes_left = _MOST_BYTES_READ
        async with self._session.post(url, data=body, headers=headers, allow_redirects=False) as response:
            yield response
        self._allowance.bytes_left = 0

    async def close(self) -> None:
        await self._session.close()


class Pool:
    """The idle connections of one event loop. aiohttp's own pool bounds only those that are in use."""

    def __init__(self) -> None:
        self._idle: dict[Route, list[Connection]] = {}  # The route that was used longest ago is first.
        self._size = 0

    async def take(self, route: Route) -> Connection | None:
        while route in self._idle:
            connection = self._remove(route)
            if time.monotonic() < connection.expires_at:
                return connection
            await connection.close()
        return None

    async def keep(self, connection: Connection) -> None:
        self._idle[connection.route] = [*self._idle.pop(connection.route, ()), connection]
        self._size += 1
        await self.shrink_to(MOST_IDLE)

    async def shrink_to(self, size: int) -> None:
        while self._size > size:
            await self._remove(next(iter(self._idle))).close()

    def _remove(self, route: Route) -> Connection:
        connection = self._idle[route].pop()
        if not self._idle[route]:
            del self._idle[route]
        self._size -= 1
        return connection


# Each entry belongs to the thread that runs its loop.
_pools: dict[asyncio.AbstractEventLoop, tuple[Pool, AsyncIterator[Pool]]] = {}


async def current_pool() -> Pool:
    loop = asyncio.get_running_loop()
    if loop not in _pools:
        lifetime = _pool_until_the_end_of(loop)
        _pools[loop] = await anext(lifetime), lifetime
    return _pools[loop][0]


async def _pool_until_the_end_of(loop: asyncio.AbstractEventLoop) -> AsyncIterator[Pool]:
    # Outside the manager a loop may last for one call. A loop that ends closes its suspended generators.
    pool = Pool()
    try:
        yield pool
    finally:
        del _pools[loop]
        await pool.shrink_to(0)


class _FixedAnswer(AbstractResolver):
    def __init__(self, addresses: list[str]) -> None:
        self._addresses = addresses

    async def resolve(self, host: str, port: int = 0, family: int = socket.AF_UNSPEC) -> list[ResolveResult]:
        return [
            ResolveResult(
                hostname=host,
                host=address,
                port=port,
                family=socket.AF_INET6 if ":" in address else socket.AF_INET,
                proto=socket.IPPROTO_TCP,
                flags=socket.AI_NUMERICHOST,
            )
            for address in self._addresses
        ]

    async def close(self) -> None:
        pass
