"""What the completer holds for one subscriber, and which piece of it to store next.

Nothing here reads a clock or the database.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from django_domain_events.handling.outcomes import Outcome, Result
from django_domain_events.queue.claims import Claim

# Calls that took under 20 ms wait up to 250 ms for the rest of their claim, to share its statements.
# A slower handler has probably called some service, so it is stored at once and a crash does not repeat it.
_QUICK_SECONDS, _GATHER_SECONDS = 0.02, 0.25
# Bounds on one piece. Each claim in it costs a statement, and its text must fit MySQL's limit on a packet.
_MOST_RESULTS, _MOST_CLAIMS, _MOST_SIZE = 1000, 10, 1_000_000
# Any result but a success takes work and memory, even without text.
_LEAST_FAILURE_SIZE = 1000
_MANY_FAILURES = 20
_NO_FAILURES = (Outcome.SUCCEEDED, Outcome.CONTINUED, Outcome.RELEASED)
_SHORTEST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.05, 1

#: Results of one subscriber that are stored together.
Piece: TypeAlias = dict[Claim, list[Result]]


def size_of(results: Iterable[Result]) -> int:
    """Roughly, the characters that these results hold beside their events. A success holds none."""
    succeeded = Outcome.SUCCEEDED
    return sum([_failure_size(result) for result in results if result.outcome is not succeeded])


def is_mass_failure(piece: Piece) -> bool:
    outcomes = [result.outcome for results in piece.values() for result in results]
    return len(outcomes) - sum(map(outcomes.count, _NO_FAILURES)) >= _MANY_FAILURES


def _failure_size(result: Result) -> int:
    checkpoint = result.next_step._json if result.next_step else ""
    texts = (result.reason, checkpoint, *(result.failure or ()), *(result.error.args if result.error else ()))
    return _LEAST_FAILURE_SIZE + sum(len(text) for text in texts if isinstance(text, str | bytes))


class HeldClaim:
    def __init__(self, claim: Claim) -> None:
        self.claim = claim
        self.unacknowledged = {row.id for call in claim.calls for row in call}
        #: Results that have arrived and are not stored yet.
        self.results: list[Result] = []
        #: Final failures that are stored, and wait for the announcer to have room.
        self.unannounced: deque[Result] = deque()
        #: The `size_of` both.
        self.size = 0
        self.stored_at = claim.started
        #: An atomic handler's first lease covers its timeout, so it is as good as renewed when that ends.
        self.renewed_at = claim.started + claim.policy.unrenewed_seconds(may_block_heartbeat=False)
        self._is_urgent = False

    def add(self, results: Sequence[Result]) -> int:
        """Returns by how much its size has grown."""
        self.results += results
        self.size += (added := size_of(results))
        # Another thread may be waiting to run a released delivery.
        released = Outcome.RELEASED
        self._is_urgent |= any(
            r.seconds > _QUICK_SECONDS or r.outcome is released or r.is_urgent for r in results
        )
        return added

    def forget(self, results: Sequence[Result]) -> int:
        """For results that need nothing more. Returns by how much its size has shrunk."""
        # Their text may have changed since they were added, so the last to go takes all that is left.
        is_last = not (self.unacknowledged and (self.results or self.unannounced))
        freed = self.size if is_last else min(size_of(results), self.size)
        self.size -= freed
        return freed

    def should_store(self, now: float) -> bool:
        return bool(self.results) and (
            self._is_urgent
            or self.claim.policy.completes_at_once
            or len(self.results) + len(self.unannounced) >= len(self.unacknowledged)
            or self.size >= _MOST_SIZE
            or now - self.stored_at > _GATHER_SECONDS
        )

    def note_stored(self, now: float) -> None:
        self.stored_at, self._is_urgent = now, bool(self.results)


class PendingResults:
    def __init__(self) -> None:
        self.claims: dict[Claim, HeldClaim] = {}
        #: Nothing is stored before this time.
        self.paused_until = -math.inf
        #: Its last turn was slow, so until this time it has one only if no other subscriber needs one.
        self.gives_way_until = -math.inf
        #: Since when someone else has had the subscriber's lock at each try.
        self.locked_out_since = math.inf
        #: How many tries in a row have raised.
        self.errors = 0
        self._most_results = _MOST_RESULTS

    def ready(self, now: float) -> list[HeldClaim]:
        """The claims whose results should wait no longer for others to join them."""
        return [held for held in self.claims.values() if held.should_store(now)]

    def has_failures(self) -> bool:
        return any(held.size for held in self.claims.values())

    def take_piece(self, now: float) -> Piece:
        """Its claims go to the back, so that results which cannot be stored do not block the others."""
        piece: Piece = {}
        room, size = self._most_results, 0
        for held in self.ready(now)[:_MOST_CLAIMS]:
            if room <= 0 or size >= _MOST_SIZE:
                break
            taken = held.results[:room]
            for count, result in enumerate(taken if held.size else (), start=1):
                if (size := size + size_of([result])) >= _MOST_SIZE:
                    taken = taken[:count]
                    break
            del held.results[: len(taken)]
            piece[held.claim], room = taken, room - len(taken)
            self.claims[held.claim] = self.claims.pop(held.claim)
        return piece

    def put_back(self, piece: Piece) -> None:
        for claim, results in piece.items():
            self.claims[claim].results += results

    def shrink(self, piece: Piece) -> None:
        """Halving the pieces after each error soon leaves the result at fault alone in one."""
        self._most_results = max(sum(map(len, piece.values())) // 2, 1)

    def make_way(self, now: float, seconds: float) -> None:
        """Pause for three times the `seconds` that a piece took, which soon slows its handlers down too.

        An ordered key gets one delivery further with each turn, so it could not keep up if each turn had to
        wait for such a piece.
        """
        self.paused_until = now + min(seconds * 3, _LONGEST_PAUSE_SECONDS)

    def note_error(self, now: float, seconds: float) -> None:
        """Pause for longer each time, and for several times the `seconds` that the try has cost everyone."""
        pause = min(_SHORTEST_PAUSE_SECONDS * 2 ** min(self.errors, 10), _LONGEST_PAUSE_SECONDS)
        self.paused_until, self.errors = now + max(pause, seconds * 4), self.errors + 1

    def note_stored(self) -> None:
        self.locked_out_since, self.errors = math.inf, 0
        self._most_results = min(self._most_results * 2, _MOST_RESULTS)
