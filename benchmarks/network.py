"""A proxy on loopback that delays everything by a fixed time, in each direction, as a network does.

It reads on while earlier bytes wait, so it adds latency and does not limit throughput. It uses threads,
since an event loop's timers are only good to a millisecond.
"""

import socket
import time
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from threading import Thread
from urllib.parse import urlsplit

_CHUNK_BYTES = 1 << 20


@contextmanager
def delayed(url, seconds):
    """Yields a URL for the same server, on which each way takes that much longer."""
    server = urlsplit(url)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        accepting = _start(_accept, listener, (server.hostname, server.port), seconds)
        try:
            yield url.replace(f":{server.port}/", f":{listener.getsockname()[1]}/")
        finally:
            # Closing the socket would not end a wait in `accept`.
            listener.shutdown(socket.SHUT_RDWR)
            accepting.join()


def _accept(listener, address, seconds):
    with suppress(OSError):
        while True:
            _start(_link, listener.accept()[0], address, seconds)


def _link(client, address, seconds):
    with client, socket.create_connection(address) as server:
        threads = []
        for source, destination in [(client, server), (server, client)]:
            destination.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            under_way = SimpleQueue()
            threads += [_start(_read, source, under_way, seconds), _start(_write, destination, under_way)]
        for thread in threads:
            thread.join()


def _read(source, under_way, seconds):
    with suppress(OSError):
        while data := source.recv(_CHUNK_BYTES):
            under_way.put((time.monotonic() + seconds, data))
    under_way.put(None)


def _write(destination, under_way):
    with suppress(OSError):
        for due, data in iter(under_way.get, None):
            time.sleep(max(due - time.monotonic(), 0))
            destination.sendall(data)
        destination.shutdown(socket.SHUT_WR)


def _start(function, *arguments):
    thread = Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread
