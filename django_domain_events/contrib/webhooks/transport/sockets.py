"""A socket that bounds what a server can make us read."""

import socket
from dataclasses import dataclass
from typing import Any


@dataclass(slots=True)
class Allowance:
    bytes_left: int = 0


class LimitedSocket(socket.socket):
    """Reads as if the server had closed the connection, once the allowance is used up.

    aiohttp bounds the size of each answer, but not their number. It would parse "100 Continue" until the
    timeout, and keep in memory every answer that a server sends unasked on an idle connection.
    """

    def __init__(self, plain: socket.socket, allowance: Allowance) -> None:
        super().__init__(plain.family, plain.type, plain.proto, plain.detach())
        self._allowance = allowance

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        size = min(size, self._allowance.bytes_left)
        data = super().recv(size, flags) if size else b""
        self._allowance.bytes_left -= len(data)
        return data

    def recv_into(self, buffer: Any, nbytes: int = 0, flags: int = 0) -> int:
        data = self.recv(nbytes or len(buffer), flags)
        buffer[: len(data)] = data
        return len(data)
