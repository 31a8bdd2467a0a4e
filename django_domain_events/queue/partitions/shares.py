"""Shares the calls of one claim among partitions, by running time. It reads no clock and no database."""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

from django_domain_events.backends.rows import RecentClaims

# Calls that one thread runs in turn should take this long together, at most.
_CLAIM_SECONDS = 0.2
# A slower call shares its thread with no other partition's, which would have to wait for it.
_SLOW_SECONDS = 0.05
# Each partition in a claim costs a few index lookups. So one with quick calls gets several at a time.
_PORTION_SECONDS, _LARGEST_PORTION = 0.005, 25
# A short claim has one call for each 0.25 ms that claims take, and at least 50. So its rows take about a
# quarter of its time, however far away the database is. Each partition that waits adds a few calls.
_SHORT_CLAIM_SECONDS_PER_CALL, _FEWEST_CALLS, _CALLS_PER_CONTENDER = 0.00025, 50, 5


class Contender(NamedTuple):
    key: int
    virtual_runtime: float
    seconds_per_call: float
    #: How many calls its limits allow now.
    allowed: float


class Shares(NamedTuple):
    #: The most calls of each partition, in the order in which to ask them. Some may have fewer due, so these
    #: add up to more than `calls`.
    quotas: dict[int, int]
    calls: int


def share_slots(contenders: Sequence[Contender], calls: int) -> Shares:
    """For calls that run at the same time. The contenders come in the order of their runtimes."""
    return _share(contenders, [1] * len(contenders), calls, float("inf"))


def share_thread(
    contenders: Sequence[Contender], calls: int, recent: RecentClaims, *, may_mix: bool
) -> Shares:
    """For calls that one thread runs in turn. The contenders come in the order of their runtimes."""
    calls = int(min(calls, _most_calls(len(contenders), recent)))
    if not may_mix or any(each.seconds_per_call > _SLOW_SECONDS for each in contenders[:1]):
        contenders = contenders[:1]
    else:
        contenders = [each for each in contenders if each.seconds_per_call <= _SLOW_SECONDS]
    portions = [
        min(int(_PORTION_SECONDS / each.seconds_per_call) or 1, _LARGEST_PORTION) for each in contenders
    ]
    return _share(contenders, portions, calls, _CLAIM_SECONDS)


def _most_calls(contenders: int, recent: RecentClaims) -> float:
    """Keeps the claims of a few partitions' backlogs short, unless one partition is alone.

    Another partition's new event has to wait for the claim that is under way, and then for its own.
    """
    if contenders <= 1 and recent.had_one_partition:
        return math.inf
    short = max(recent.seconds / _SHORT_CLAIM_SECONDS_PER_CALL, _FEWEST_CALLS)
    return short + contenders * _CALLS_PER_CONTENDER


def _share(contenders: Sequence[Contender], portions: Sequence[int], calls: int, seconds: float) -> Shares:
    """Keeps giving a portion to whoever would have run the least, until the calls or the seconds are gone."""
    given, left = [0] * len(contenders), calls
    # A sorted list is a heap.
    heap = [(each.virtual_runtime, index) for index, each in enumerate(contenders)]
    while heap and left and seconds > 0:
        runtime, index = heapq.heappop(heap)
        contender = contenders[index]
        more = int(min(portions[index], contender.allowed - given[index], left))
        given[index] += more
        left, seconds = left - more, seconds - more * contender.seconds_per_call
        if given[index] < contender.allowed:
            heapq.heappush(heap, (runtime + more * contender.seconds_per_call, index))
    quotas = {
        each.key: count or int(min(portion, each.allowed))
        for each, count, portion in zip(contenders, given, portions, strict=True)
    }
    return Shares(quotas, calls - left)
