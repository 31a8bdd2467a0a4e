"""The endpoints' server, in a process of its own. It does little, so that it is not what a trial measures.

A request to /N starts a job, whose number is N plus the one in the body. One to /hang gets no answer.
"""

import asyncio
import json
import re
import resource
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from bench.handler_starts import HandlerStarts
from bench.spec import current

_HEAD = re.compile(rb"(?is)POST /(\w+) (?=.*\nwebhook-signature: v1,).*\ncontent-length: (\d+)")
_BACKLOG = 4096


@contextmanager
def running():
    """Yields the server's URL, once it answers."""
    with socket.create_server(("127.0.0.1", 0), backlog=_BACKLOG) as listener:
        command = [sys.executable, "-m", __name__, str(listener.fileno())]
        with subprocess.Popen(command, pass_fds=[listener.fileno()], stdout=subprocess.PIPE) as process:
            try:
                process.stdout.readline()
                yield _url(listener)
            finally:
                process.kill()


@contextmanager
def closed_port():
    """Yields a URL that refuses connections. The port stays bound, so that no other program can take it."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield _url(bound)


def count(what):
    """How many "connections" the server has accepted, or how many requests have "hung"."""
    return _tally(what).stat().st_size


def _url(bound):
    return f"http://127.0.0.1:{bound.getsockname()[1]}"


def _tally(what):
    return Path(current().directory, what)


async def _serve(listener, connections, hung):
    starts = HandlerStarts(current())

    async def answer(reader, writer):
        connections.write(b".")
        with closing(writer), suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                path, length = _HEAD.match(await reader.readuntil(b"\r\n\r\n")).groups()
                body = await reader.readexactly(int(length))
                if path == b"hang":
                    hung.write(b".")
                    continue
                number = int(path) + json.loads(body)["data"]["number"]
                starts.started[number] = time.time()
                starts.runs[number] += 1
                writer.write(b"HTTP/1.1 204 No Content\r\n\r\n")

    server = await asyncio.start_server(answer, sock=listener, backlog=_BACKLOG)
    print("Listening.", flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    # Each request that hangs keeps a file open.
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with _tally("connections").open("ab", 0) as connections, _tally("hung").open("ab", 0) as hung:
        asyncio.run(_serve(socket.socket(fileno=int(sys.argv[1])), connections, hung))
