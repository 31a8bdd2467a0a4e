"""Passes a subscriber's due rows through its gates, with a bound on the work of one claim."""

from typing import NamedTuple

from django_domain_events.backends.rows import Candidate
from django_domain_events.models.delivery import Status
from django_domain_events.queue import transitions
from django_domain_events.queue.gates.base import MOST_SET_ASIDE, Admission, ClaimTransaction, Preparation

_MOST_PASSES, _WINDOW_GROWTH = 5, 5
# How many of the newest due rows a claim reads, when it cannot get past the oldest.
_NEWEST_WINDOW = 200


class Admitted(NamedTuple):
    rows: list[Candidate]
    #: Above 0 if the gates have changed what is due, so that another claim may find more.
    set_aside: int
    preparation: Preparation | None
    has_read_all: bool


def admit_due(tx: ClaimTransaction, calls: int, batch_size: int) -> Admitted:
    """While the gates only move rows out of the way, read further."""
    most = window = calls * batch_size
    total = 0
    for _ in range(_MOST_PASSES):
        (rows, set_aside, preparation), has_read_all = _through_gates(tx, calls, window)
        if 0 < len(rows) <= tx.possible_followers and not has_read_all:
            # Followers would fill this claim and the next ones, for as long as their keys' backlog lasts.
            rows, _, preparation = _with_newest(tx, calls, rows)
        if rows or preparation or not set_aside:
            return Admitted(rows[:most], set_aside, preparation, has_read_all)
        # Merging a part of a key spares a few rows, and must still count as all that one claim should do.
        if (total := total + set_aside) >= MOST_SET_ASIDE * 0.9:
            break
        window = min(window * _WINDOW_GROWTH, MOST_SET_ASIDE)
    rows, _, preparation = _overtake(tx, calls)
    return Admitted(rows[:most], total, preparation, False)


def _overtake(tx: ClaimTransaction, calls: int) -> Admission:
    """One key may fill the front of the due rows for many claims. New events of other keys need not wait."""
    tx.is_overtaking = True
    admission, _ = _through_gates(tx, calls, _NEWEST_WINDOW)
    for gate in tx.gates if admission.rows else ():
        if preparation := gate.before_overtaking(tx):
            return Admission([], preparation=preparation)
    return admission


def _with_newest(tx: ClaimTransaction, calls: int, oldest: list[Candidate]) -> Admission:
    if (newest := _overtake(tx, calls)).preparation:
        return newest
    # The two reads may overlap.
    taken = {row.key or row.id for row in oldest}
    return Admission(oldest + [row for row in newest.rows if (row.key or row.id) not in taken])


def _through_gates(tx: ClaimTransaction, calls: int, window: int) -> tuple[Admission, bool]:
    """Also returns whether there were fewer rows than `window`."""
    rows = tx.db.lock_due(tx.request, window, tx.now, from_newest=tx.is_overtaking)
    if expired := [row.id for row in rows if row.status == Status.RUNNING]:
        transitions.rescue_expired(tx.db, expired, tx.now, remote=tx.remote)
        return Admission([], len(expired)), False
    for gate in tx.gates:
        rows = gate.supply(tx, rows, calls, window)
    set_aside, has_read_all = 0, len(rows) < window
    if tx.request.in_remote_worker:
        # `lock_due` has left these out, but a gate may have supplied some.
        rows = [row for row in rows if row.max_batch is None]
    for gate in tx.gates:
        if rows:
            if (admission := gate.admit(tx, rows)).preparation:
                return admission, has_read_all
            rows, set_aside = admission.rows, set_aside + admission.set_aside
    return Admission(rows, set_aside), has_read_all
