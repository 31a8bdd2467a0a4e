from django_domain_events import DomainEvent

#: Each publisher counts up from its own multiple of this.
NUMBERS_PER_PUBLISHER = 10_000_000
PUBLISHERS = 2
PACKED_EVERY, PARCEL_EVERY = 8, 21
BUSY_TENANT, QUIET_TENANT = "acme", "Acme"
#: A transaction picks one of these.
TENANTS = [BUSY_TENANT] * 3 + ["globex", "globex", QUIET_TENANT, None, None]


class Placed(DomainEvent, name="chaos.placed"):
    n: int


class Invoiced(DomainEvent, name="chaos.invoiced"):
    """Published by an atomic handler."""

    n: int


class Packed(DomainEvent, name="chaos.packed", retention=0):
    """Published beside some orders. A purge deletes it as soon as nothing keeps it."""

    n: int


class Settled(DomainEvent, name="chaos.settled"):
    """The `then` of the group whose first member has this number."""

    n: int


class Declined(DomainEvent, name="chaos.declined"):
    """Returned by an `on_failure` function."""

    n: int
    line: str


class Ticked(DomainEvent, name="chaos.ticked"):
    """Published each second, by a stored schedule of each tenant."""


class Chimed(DomainEvent, name="chaos.chimed"):
    """Published each second, by a schedule in the code."""


class Counted(DomainEvent, name="chaos.counted"):
    """Published each second by each publisher, with that second as its idempotency key."""

    n: int


class Sent(DomainEvent, name="chaos.sent"):
    """Published by a source when a parcel is saved as sent. Webhooks pass it on."""

    n: int


class Removed(DomainEvent, name="chaos.removed"):
    """Published by a source when a parcel is deleted."""

    n: int


class Doomed(DomainEvent, name="chaos.doomed"):
    """Published in bursts. Its subscriber always fails."""

    n: int


def key_of(n):
    """A key belongs to one publisher and its successors, so its events have one right order.

    All tenants use the same keys.
    """
    return f"{busy_key_of(n)}-{n % 13}"


def busy_key_of(n):
    """All of a publisher's events have this key, so a claim often takes several: a head and its followers."""
    return str(n // NUMBERS_PER_PUBLISHER % PUBLISHERS)
