import socket

import pytest

from tests.ecosystem.webhook_transport.stand_ins import OWN_ADDRESSES


@pytest.fixture(autouse=True)
def only_own_servers(monkeypatch):
    """Even with a broken guard, these tests look nothing up and dial only the servers that they started."""
    connect = socket.socket.connect

    def connect_if_own(self, address):
        if address[:2] not in OWN_ADDRESSES:
            pytest.fail(f"Tried to dial {address}.")
        return connect(self, address)

    monkeypatch.setattr(socket.socket, "connect", connect_if_own)
    monkeypatch.setattr(socket, "getaddrinfo", lambda name, *_, **__: pytest.fail(f"Looked up {name}."))
