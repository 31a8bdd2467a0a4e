"""How long the manager waits for one of its own steps before it gives up and starts that step again."""

import math
import time

from django_domain_events.conf import get_settings

_LEAST_SECONDS = 0.75
# A longer wait must still be remembered when the step that was given up is tried again.
_REMEMBER_SECONDS = 120


def usual_seconds() -> float:
    """Leases are renewed after a third of their time. The rest allows this wait, and then twice it."""
    return max(get_settings().lease / 6, _LEAST_SECONDS)


class Patience:
    """From outside, a slow step looks like one that hangs. So each time the limit is reached, it doubles."""

    def __init__(self) -> None:
        self.seconds = usual_seconds()
        self._needed_at = -math.inf

    def double(self) -> None:
        self.seconds *= 2
        self._needed_at = time.monotonic()

    def halve(self) -> None:
        """The step that was given up has turned out not to be slow."""
        self.seconds = max(self.seconds / 2, usual_seconds())

    def note_wait(self, seconds: float) -> None:
        """A wait of this length has ended."""
        if seconds > usual_seconds():
            self._needed_at = time.monotonic()

    def reset_if_unneeded(self) -> None:
        if time.monotonic() - self._needed_at > _REMEMBER_SECONDS:
            self.seconds = usual_seconds()
