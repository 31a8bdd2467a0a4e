"""Deliveries and calls, as the oracle knows them. Times are in ticks."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple


@dataclass(eq=False)
class Row:
    """A delivery."""

    id: int
    subscriber: str
    name: str
    data: dict
    tenant: str | None
    partition: str | None
    available: float
    first_due: float
    due: float
    published_with: dict = field(repr=False)
    #: Those before it in its event's sequence. None if it is in no sequence.
    predecessors: list | None = field(repr=False)
    status: str = "pending"
    attempts: int = 0
    failures: int = 0
    call: "Call | None" = field(default=None, repr=False)
    #: When it last left a call.
    released_at: float = -math.inf
    #: Since it was published or retried, it has failed or been postponed.
    has_retried: bool = False
    #: "yes" once it has started. "maybe" if `ordered_by` has changed since.
    holds_key: str = "no"
    #: It started before `ordered_by` changed. Two such rows are not ordered after the fact.
    started_before_change: bool = False
    #: Its predecessors were all done at some time. Retrying one of them need not block it again.
    had_its_turn: bool = False
    #: Someone discarded it while it ran.
    cancelled: bool = False
    #: The starts in a row at which it was alone, and which never finished.
    crashes: int = 0
    largest_call: float = math.inf
    #: It was taken from a dead worker, so it may be a suspect.
    was_taken_over: bool = False
    has_replaced: bool = False
    from_first_release: bool = False
    #: A key option has changed since it was published.
    key_changed: bool = False

    def turn(self, *, at_best):
        holds = self.holds_key == "yes" or (self.holds_key == "maybe" and at_best)
        return not holds, self.first_due, self.id


class Terms(NamedTuple):
    """The limits as they were when a call was claimed."""

    version: int
    has_slot: bool


@dataclass(eq=False)
class Call:
    subscriber: str
    partition: str | None
    #: Those that it still has.
    rows: list
    #: Calls that one thread runs in turn share this.
    slot: object
    #: By the limits of its subscriber, and of its partition.
    claimed_under: dict = field(repr=False)
    started_with: dict | None = field(default=None, repr=False)
    #: The next call of its key in the same claim.
    follower: "Call | None" = field(default=None, repr=False)
    #: When the lease of a crashed call ends, or when a message is due to be sent again.
    expires: float = math.inf
    sends: int = 0
    #: The rows that were cancelled before it started.
    skipped: list = field(default_factory=list)
    #: A crash can only be the fault of its one row.
    is_alone: bool = False
