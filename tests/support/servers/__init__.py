"""Throwaway servers on a free loopback port, started from the installed binaries.

    with PostgreSQL(time_zone="Asia/Karachi") as server, PgBouncer(server) as pooler:
        ...  # connect to server.url or pooler.url

    with MariaDB() as old, old.standby() as new, Proxy(old) as proxy:
        switch_over(proxy, new)  # or proxy.go_silent()

    python -m tests.support.servers postgresql -- pytest

A server keeps its port and its data across `stop`, `kill` and `restart`. Leaving the block removes both.
"""

from tests.support.servers.base import DATABASE, HOST, ServerError, free_port
from tests.support.servers.kafka import MockKafka
from tests.support.servers.mysql import MariaDB, MySQL
from tests.support.servers.nats import NATS
from tests.support.servers.postgresql import PgBouncer, PostgreSQL
from tests.support.servers.proxy import Proxy, switch_over
from tests.support.servers.rabbitmq import RabbitMQ
from tests.support.servers.redis import Redis

__all__ = [
    "DATABASE",
    "HOST",
    "NATS",
    "MariaDB",
    "MockKafka",
    "MySQL",
    "PgBouncer",
    "PostgreSQL",
    "Proxy",
    "RabbitMQ",
    "Redis",
    "ServerError",
    "free_port",
    "switch_over",
]
