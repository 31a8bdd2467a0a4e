from dataclasses import dataclass, field

from tests.chaos import journal
from tests.chaos.ledger.events import Placed, busy_key_of, key_of
from tests.chaos.versions import Version

TARGETS = ("ada", "Ada", "bob")


def key(event):
    return key_of(event.n)


def busy_key(event):
    return busy_key_of(event.n)


@dataclass
class Plan:
    """A subscriber, which takes each event whose number is a multiple of `every`."""

    name: str
    every: int = 1
    options: dict = field(default_factory=dict)
    event: type = Placed
    #: The first version of the project that has it.
    since: Version = Version.FEATURES
    #: Until the run's last phase, its calls for these tenants fail.
    down_for: tuple = ()
    #: The calls that each delivery takes. All but the last return `Continue`.
    steps: int = 1
    #: The operator empties its effects in mid-run, and has them made again.
    is_rebuilt: bool = False

    @property
    def lines(self):
        return [
            journal.line(self.name, target) for target in (TARGETS if "targets" in self.options else [""])
        ]

    @property
    def gets_history(self):
        """Whether it also gets the events of publishers that did not know it."""
        return self.is_rebuilt or "backfill" in self.options

    def takes(self, event):
        return event.n % self.every == 0

    def key_of(self, n):
        return busy_key_of(n) if self.options.get("ordered_by") is busy_key else key_of(n)

    def gives_up_on(self, n):
        return "on_failure" in self.options and n // self.every % 3 != 0

    def loses_lease_at(self, n):
        return n // self.every % 4 == 1
