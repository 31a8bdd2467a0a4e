from typing import NamedTuple

from django_domain_events.declarations.subscribers.breakers import CircuitBreaker


class DeclaredBreakers(NamedTuple):
    """The part of a subscriber's policy that this folder needs."""

    #: The subscriber's name, and then its aliases.
    names: tuple[str, ...]
    own: CircuitBreaker | None
    of_partitions: CircuitBreaker | None
