"""Opens connections to checked addresses only, and keeps a bounded number of them for reuse."""

import asyncio
import socket
import ssl
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from typing import Any

from aiohttp import ClientSession, ClientTimeout, DummyCookieJar, TCPConnector
from aiohttp.abc import AbstractResolver, ResolveResult
from yarl import URL

from django_domain_events.conf import WebhookSettings
from django_domain_events.contrib.webhooks.transport.guard import check_if_resolvable, checked_addresses
from django_domain_events.contrib.webhooks.transport.lookup import Resolver, look_up

MOST_IDLE = 200
#: After this long a name is resolved and checked again, so a busy endpoint that moves is followed.
REUSE_SECONDS = 60.0


@dataclass(frozen=True, slots=True)
class Network:
    """How names are resolved, sockets made and certificates checked. Tests replace these."""

    resolver: Resolver = look_up
    #: Is given one result of getaddrinfo(), and makes the socket that will connect to it.
    connector: Callable[[Any], socket.socket] | None = None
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
        connector = TCPConnector(
            resolver=_FixedAnswer(addresses),
            socket_factory=route.network.connector,
            ssl=route.network.tls or True,
        )
        self.session = ClientSession(
            connector=connector,
            proxy=route.rules.proxy,
            trust_env=False,
            cookie_jar=DummyCookieJar(),
            auto_decompress=False,
            timeout=ClientTimeout(),
        )

    @classmethod
    async def checked(cls, route: Route) -> "Connection":
        """Raises RefusedURL, or OSError if the name does not resolve."""
        resolver = route.network.resolver
        if route.rules.proxy:
            await check_if_resolvable(route.origin, route.rules, resolver)
            return cls(route, list(await resolver(URL(route.rules.proxy).raw_host or "")))
        return cls(route, list(map(str, await checked_addresses(route.origin, route.rules, resolver))))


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
            await connection.session.close()
        return None

    async def keep(self, connection: Connection) -> None:
        self._idle[connection.route] = [*self._idle.pop(connection.route, ()), connection]
        self._size += 1
        await self.shrink_to(MOST_IDLE)

    async def shrink_to(self, size: int) -> None:
        while self._size > size:
            await self._remove(next(iter(self._idle))).session.close()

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
