"""A resolver, a connector and a receiver. The extra is imported late, so collecting needs none."""

import asyncio
import errno
import re
import socket
from contextlib import asynccontextmanager, suppress
from email import message_from_bytes
from functools import wraps
from types import SimpleNamespace

from django_domain_events.contrib.webhooks.signing import new_secret

SECRET = new_secret()
OWN_ADDRESSES = set()
OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"


def in_a_loop(test):
    return wraps(test)(lambda **fixtures: asyncio.run(test(**fixtures)))


async def post(url, body=b"{}", *, secrets=(SECRET,), **network):
    from django_domain_events.contrib.webhooks.transport.connections import Network
    from django_domain_events.contrib.webhooks.transport.sending import send

    return await send(url, body, webhook_id="msg_1", secrets=secrets, network=Network(**network))


async def until(condition):
    async with asyncio.timeout(45):
        while not condition():
            await asyncio.sleep(0.002)


def skip_ahead(seconds):
    loop = asyncio.get_running_loop()
    before = loop.time
    loop.time = lambda: before() + seconds


class Resolver:
    """Gives each answer in turn, and then repeats the last. With none, no name exists."""

    def __init__(self, *answers):
        self._answers, self.asked = answers, []

    async def __call__(self, name):
        self.asked.append(name)
        if not self._answers:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return self._answers[min(len(self.asked), len(self._answers)) - 1]


class Connector:
    """Records where a connection would go, and makes no socket."""

    def __init__(self):
        self.asked = []

    def __call__(self, found):
        self.asked.append(found[4][:2])
        raise OSError(errno.ECONNREFUSED, "Recorded")


@asynccontextmanager
async def receiver(answer=OK, *, tls=None):
    """A server on loopback. `answer` is bytes, or an async function of the connection's writer."""
    seen = SimpleNamespace(requests=[], writers=[], open=0)
    tasks = []

    async def serve(reader, writer):
        tasks.append(asyncio.current_task())
        seen.writers.append(writer)
        seen.open += 1
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            while True:
                seen.requests.append(await _read_request(reader))
                await answer(writer) if callable(answer) else writer.write(answer)
        seen.open -= 1
        writer.transport.abort()

    listener = socket.create_server(("127.0.0.1", 0))
    address = listener.getsockname()
    seen.port, seen.url = address[1], f"http://127.0.0.1:{address[1]}/"
    server = await asyncio.start_server(serve, sock=listener, ssl=tls)
    OWN_ADDRESSES.add(address)
    try:
        yield seen
    finally:
        OWN_ADDRESSES.remove(address)
        server.close()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks)


async def _read_request(reader):
    line, headers = re.split(b"\r\n", await reader.readuntil(b"\r\n\r\n"), maxsplit=1)
    headers = message_from_bytes(headers)
    body = await reader.readexactly(int(headers.get("Content-Length", 0)))
    return SimpleNamespace(line=line.decode(), headers=headers, body=body)
