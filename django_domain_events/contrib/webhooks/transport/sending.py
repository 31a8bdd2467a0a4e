"""Sends one signed request, within one time limit."""

import asyncio
import time
from collections.abc import Iterable
from contextlib import suppress

import aiohttp
from aiohttp.http import HttpProcessingError
from yarl import URL

from django_domain_events.conf import get_settings
from django_domain_events.contrib.webhooks.signing import signed_headers
from django_domain_events.contrib.webhooks.transport.connections import (
    Connection,
    Network,
    Route,
    current_pool,
)
from django_domain_events.contrib.webhooks.transport.guard import RefusedURL, check_url
from django_domain_events.contrib.webhooks.transport.results import Result, describe, read_retry_after
from django_domain_events.text import printable

TIMEOUT_SECONDS = 15.0
ANSWER_BYTES = 2048
_HEADERS = {
    "Content-Type": "application/json",
    "Accept-Encoding": "identity",
    "User-Agent": "django-domain-events",
}
_REAL_NETWORK = Network()


async def send(
    url: str,
    body: bytes,
    *,
    webhook_id: str,
    secrets: Iterable[str],
    timeout: float = TIMEOUT_SECONDS,
    network: Network = _REAL_NETWORK,
) -> Result:
    """POST a JSON body, signed with each secret. From sync code, call `async_to_sync(send)`.

    Whatever the URL or its server does is a Result. Only a bad secret raises, with ValueError.
    """
    started, rules = time.monotonic(), get_settings().webhooks
    headers = _HEADERS | signed_headers(body, webhook_id=webhook_id, secrets=secrets)
    exchange, error, refused = _Exchange(body, headers), "", False
    try:
        checked = check_url(url, rules)
        async with asyncio.timeout(timeout):
            await exchange.run(checked, Route(checked.origin(), rules, network))
    except RefusedURL as refusal:
        error, refused = str(refusal), True
    except TimeoutError:
        error = f"No answer within {timeout:g} seconds."
    except (aiohttp.ClientError, HttpProcessingError, OSError) as failure:
        error = describe(failure)
    duration = time.monotonic() - started
    if exchange.status is None:
        return Result(None, duration, error=error, refused=refused)
    # The status decides. A receiver that said 200 has the event, even if the rest of its answer never came.
    text = exchange.answer.decode(errors="replace").replace("\r\n", "\n")
    return Result(exchange.status, duration, printable(text, ANSWER_BYTES), exchange.retry_after)


class _Exchange:
    """One request, and as much of its answer as has arrived."""

    def __init__(self, body: bytes, headers: dict[str, str]) -> None:
        self._body, self._headers = body, headers
        self.status: int | None = None
        self.retry_after: float | None = None
        self.answer = b""

    async def run(self, url: URL, route: Route) -> None:
        pool = await current_pool()
        if connection := await pool.take(route):
            # A server may close an idle connection just as we use it. That is no failure of the endpoint.
            with suppress(aiohttp.ClientConnectionError):
                await self._post(url, connection)
        if self.status is None:
            await self._post(url, await Connection.checked(route))

    async def _post(self, url: URL, connection: Connection) -> None:
        try:
            async with connection.post(url, self._body, self._headers) as response:
                await self._read(response)
        except BaseException:
            await connection.close()
            raise
        await (await current_pool()).keep(connection)

    async def _read(self, response: aiohttp.ClientResponse) -> None:
        self.status = response.status
        if header := response.headers.get("Retry-After"):
            self.retry_after = read_retry_after(header)
        while (room := ANSWER_BYTES - len(self.answer)) and (chunk := await response.content.read(room)):
            self.answer += chunk
