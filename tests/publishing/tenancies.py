"""TENANCY classes for the tests of publishing."""

from contextlib import contextmanager
from contextvars import ContextVar

active = ContextVar("active_tenant", default=None)


class Plain:
    def current(self):
        if isinstance(value := active.get(), Exception):
            raise value
        return value

    @contextmanager
    def activate(self, tenant):
        token = active.set(tenant)
        try:
            yield
        finally:
            active.reset(token)


class Keyed(Plain):
    def key(self, note):
        return note.text


class WithoutActivate:
    def current(self):
        return None
