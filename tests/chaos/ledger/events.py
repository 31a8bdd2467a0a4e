from django_domain_events import DomainEvent

#: Each publisher counts up from its own multiple of this.
NUMBERS_PER_PUBLISHER = 10_000_000
BUSY_TENANT, QUIET_TENANT = "acme", "Acme"
#: A transaction picks one of these.
TENANTS = [BUSY_TENANT] * 3 + ["globex", "globex", QUIET_TENANT, None, None]


class Placed(DomainEvent, name="chaos.placed"):
    n: int


class Invoiced(DomainEvent, name="chaos.invoiced"):
    """Published by an atomic handler."""

    n: int


class Doomed(DomainEvent, name="chaos.doomed"):
    """Published in bursts. Its subscriber always fails."""

    n: int


def key_of(n):
    """A key belongs to one publisher, so its events have one right order. All tenants use the same keys."""
    return f"{n // NUMBERS_PER_PUBLISHER}-{n % 13}"
