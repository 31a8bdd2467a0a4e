"""Gives each trial a fresh copy of a prepared database, on a server with its default durability."""

import os
import shutil
import sqlite3
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support import servers


class PostgreSQL:
    def __init__(self, stack):
        # The extension counts nothing until a trial turns it on for its own database.
        counting = {"shared_preload_libraries": "pg_stat_statements", "pg_stat_statements.track": "none"}
        self._server = stack.enter_context(servers.PostgreSQL(settings=counting))
        self.version = {"PostgreSQL": self._server.execute("SHOW server_version")[0].split()[0]}

    def create(self, name):
        self._server.execute(f"CREATE DATABASE {name}")
        return _url(self._server, name)

    @contextmanager
    def copy_of(self, name):
        copy = f"{name}_{os.urandom(4).hex()}"
        # Copying files ends with a checkpoint, so no trial pays for the writes of the one before.
        self._server.execute(f"CREATE DATABASE {copy} TEMPLATE {name} STRATEGY FILE_COPY")
        try:
            yield _url(self._server, copy)
        finally:
            self._server.execute(f"DROP DATABASE {copy} WITH (FORCE)")


class MariaDB:
    def __init__(self, stack):
        self._server = stack.enter_context(servers.MariaDB())
        self.version = {"MariaDB": self._server.execute("SELECT version()")[0].partition("-")[0]}

    def create(self, name):
        self._server.execute(f"CREATE DATABASE {name}")
        return _url(self._server, name)

    @contextmanager
    def copy_of(self, name):
        # MariaDB cannot copy a database, so the prepared one is emptied instead.
        tables = set(self._server.execute(f"SHOW TABLES FROM {name}")) - {"django_migrations"}
        emptying = "".join(f"TRUNCATE {name}.{table};" for table in tables)
        self._server.execute(f"SET foreign_key_checks = 0; {emptying}")
        yield _url(self._server, name)


class SQLite:
    def __init__(self, stack):
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="benchmark-sqlite-")))
        self.version = {"SQLite": sqlite3.sqlite_version}

    def create(self, name):
        (self._folder / name).mkdir()
        return f"sqlite:///{self._folder / name}/db.sqlite3"

    @contextmanager
    def copy_of(self, name):
        copy = shutil.copytree(self._folder / name, self._folder / f"{name}_copy")
        try:
            yield f"sqlite:///{copy}/db.sqlite3"
        finally:
            shutil.rmtree(copy)


def _url(server, name):
    return server.url.replace(f"/{servers.DATABASE}", f"/{name}")


DATABASES = {"postgresql": PostgreSQL, "mariadb": MariaDB, "sqlite": SQLite}
