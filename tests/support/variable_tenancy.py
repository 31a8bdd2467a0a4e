"""The smallest TENANCY: the active tenant is a context variable."""

from contextlib import contextmanager
from contextvars import ContextVar

#: Outside any activation it is False, which no event's tenant equals.
active_tenant = ContextVar("active_tenant", default=False)


class VariableTenancy:
    def current(self):
        return active_tenant.get() or None

    @contextmanager
    def activate(self, tenant):
        token = active_tenant.set(tenant)
        try:
            yield
        finally:
            active_tenant.reset(token)
