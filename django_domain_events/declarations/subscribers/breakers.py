"""When to stop calling a handler that keeps failing, and for how long."""

from dataclasses import dataclass

from django_domain_events.conf import must_be, read_count
from django_domain_events.declarations.mistakes import declaring
from django_domain_events.declarations.subscribers.retry import Default
from django_domain_events.durations import Duration, describe, to_seconds

_DEFAULT_MAX_COOLDOWN = Default("10 minutes")
# A breaker lists the failed deliveries in one row, which is rewritten with each.
_MOST_FAILURES = 1000


@dataclass(frozen=True, init=False)
class CircuitBreaker:
    """Opens when `failures` different deliveries fail with no success between. Durations become seconds.

    `max_cooldown` is 10 minutes unless it is given, or `cooldown` is longer.
    """

    failures: int
    cooldown: float
    max_cooldown: float

    def __init__(
        self,
        failures: int = 5,
        cooldown: Duration = "30 seconds",
        max_cooldown: Duration = _DEFAULT_MAX_COOLDOWN,
    ) -> None:
        with declaring("CircuitBreaker"):
            if read_count(failures, "failures") > _MOST_FAILURES:
                raise must_be("failures", f"at most {_MOST_FAILURES}", failures)
            first, longest = to_seconds(cooldown, "cooldown"), to_seconds(max_cooldown, "max_cooldown")
            if longest < first and max_cooldown is not _DEFAULT_MAX_COOLDOWN:
                raise ValueError(
                    f"max_cooldown ({describe(longest)}) is shorter than cooldown ({describe(first)}), which "
                    "doubles until it reaches max_cooldown. Raise max_cooldown, or shorten cooldown."
                )
            vars(self).update(failures=failures, cooldown=first, max_cooldown=max(first, longest))


def read_breaker(value: object, what: str) -> CircuitBreaker | None:
    """Raises ValueError."""
    if value is None or isinstance(value, bool):
        return CircuitBreaker() if value else None
    if not isinstance(value, CircuitBreaker):
        raise must_be(what, "True, False or a CircuitBreaker, such as CircuitBreaker(failures=5)", value)
    return value
