"""Leases and their tokens.

A token is a worker's id and a count, so that a dead worker's deliveries can be found by a range of tokens.
A message outlives the worker that sent it. So its token has a policy's fingerprint in place of that id.
"""

import itertools
import secrets

from django_domain_events.backends.rows import Lease
from django_domain_events.conf import get_settings

_ID_BITS, _COUNT_BITS = 32, 31


class LeaseIssuer:
    """Gives each lease of one worker a token of its own."""

    def __init__(self, worker_id: int | None = None) -> None:
        self._worker_id = new_worker_id() if worker_id is None else worker_id
        self._counts = itertools.count()

    def issue(self, unrenewed_seconds: float = 0) -> Lease:
        return Lease(_token(self._worker_id, next(self._counts)), lease_seconds(unrenewed_seconds))


def message_lease(fingerprint: int) -> Lease:
    """It only says when to send the message again. The remote worker takes a lease of its own."""
    return Lease(_token(fingerprint % (1 << _ID_BITS), secrets.randbits(_COUNT_BITS)), lease_seconds(0))


def has_fingerprint(token: int, fingerprint: int) -> bool:
    """Whether a message's token was issued for a policy with this fingerprint."""
    return token >> _COUNT_BITS == fingerprint % (1 << _ID_BITS)


def lease_seconds(unrenewed_seconds: float) -> float:
    """A lease lasts for LEASE, and on top of that for any time in which no heartbeat can renew it."""
    return get_settings().lease + unrenewed_seconds


def longest_lease_seconds() -> float:
    return lease_seconds(get_settings().max_timeout)


def new_worker_id() -> int:
    return secrets.randbits(_ID_BITS)


def token_range(worker_id: int) -> tuple[int, int]:
    return _token(worker_id, 0), _token(worker_id, -1)


def _token(worker_id: int, count: int) -> int:
    return worker_id << _COUNT_BITS | count % (1 << _COUNT_BITS)
