"""When to stop calling a handler that keeps failing, and for how long."""

from dataclasses import dataclass

from django_domain_events.conf import must_be, read_count
from django_domain_events.declarations.mistakes import declaring
from django_domain_events.durations import Duration, to_seconds


@dataclass(frozen=True, init=False)
class CircuitBreaker:
    """Opens when `failures` different deliveries fail with no success between. Durations become seconds."""

    failures: int
    cooldown: float
    max_cooldown: float

    def __init__(
        self, failures: int = 5, cooldown: Duration = "30 seconds", max_cooldown: Duration = "10 minutes"
    ) -> None:
        with declaring("CircuitBreaker"):
            vars(self).update(
                failures=read_count(failures, "failures"),
                cooldown=to_seconds(cooldown, "cooldown"),
                max_cooldown=to_seconds(max_cooldown, "max_cooldown"),
            )


def read_breaker(value: object, what: str) -> CircuitBreaker | None:
    """Raises ValueError."""
    if value is None or isinstance(value, bool):
        return CircuitBreaker() if value else None
    if not isinstance(value, CircuitBreaker):
        raise must_be(what, "True, False or a CircuitBreaker, such as CircuitBreaker(failures=5)", value)
    return value
