"""How a subscriber's deliveries fall into partitions, and the limits of each."""

from copy import copy
from dataclasses import dataclass
from typing import Self

from django_domain_events.conf import must_be, read_count
from django_domain_events.declarations.mistakes import declaring
from django_domain_events.declarations.subscribers.breakers import CircuitBreaker, read_breaker
from django_domain_events.declarations.subscribers.keys import Key, read_key
from django_domain_events.declarations.subscribers.rates import Rate, read_rate


@dataclass(frozen=True, init=False)
class Partition:
    """Deliveries take turns by the key `by`, or else by tenant. The limits count for each partition."""

    by: Key | None
    concurrency: int | None
    rate: Rate | None
    breaker: CircuitBreaker | None

    def __init__(
        self,
        by: Key | None = None,
        *,
        concurrency: int | None = None,
        rate: str | None = None,
        breaker: CircuitBreaker | bool | None = None,
    ) -> None:
        with declaring("Partition"):
            vars(self).update(
                by=None if by is None else read_key(by, "by"),
                concurrency=None if concurrency is None else read_count(concurrency, "concurrency"),
                rate=None if rate is None else read_rate(rate, "rate"),
                breaker=read_breaker(breaker, "breaker"),
            )

    def _with_key(self, by: Key) -> Self:
        keyed = copy(self)
        vars(keyed).update(by=by)
        return keyed


def read_partition(value: object, what: str) -> Partition | None:
    """None stands for `partition=False`. Raises ValueError."""
    if value is None or isinstance(value, bool):
        return None if value is False else Partition()
    if isinstance(value, Partition):
        return value
    if value is not Partition and (isinstance(value, str) or callable(value)):
        return Partition(read_key(value, what))
    raise must_be(what, "a field name, a function of one event, Partition(...) or False", value)
