"""Looks up a host name without holding up any other lookup."""

import asyncio
import socket
import threading
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future

#: Gives the addresses of a name, or raises OSError.
Resolver = Callable[[str], Awaitable[Sequence[str]]]


async def look_up(name: str) -> list[str]:
    # The system's resolver cannot be cancelled. In the loop's executor, a few names that hang would take
    # every thread, and a loop that ends would wait for them. So each lookup has a thread of its own.
    found: Future[list[str]] = Future()
    found.set_running_or_notify_cancel()
    threading.Thread(target=_ask_system, args=(name, found), name="webhook-lookup", daemon=True).start()
    return await asyncio.wrap_future(found)


def _ask_system(name: str, found: Future[list[str]]) -> None:
    try:
        answers = socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)
    except Exception as error:
        found.set_exception(error)
    else:
        found.set_result([str(address[0]) for *_, address in answers])
