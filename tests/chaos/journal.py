"""What the processes did, in files, where no database fault can change it."""

import json
import math
import os
import sys
import time
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass

from django.conf import settings

from tests.support.variable_tenancy import active_tenant


# The audit of a long run holds millions.
@dataclass(slots=True)
class Run:
    subscriber: str
    n: int
    attempt: int
    #: As its context has it, and as TENANCY has activated it.
    tenant: str | None
    active_tenant: str | None
    replayed: bool
    #: It was claimed along with an earlier delivery of its key.
    is_follower: bool
    #: The `Version` of the process that ran it.
    version: int
    started: float
    ended: float | None = None
    ok: bool = False


def note(name, *values):
    with open(settings.FOLDER / name, "ab", buffering=0) as file:
        file.write(json.dumps(values).encode() + b"\n")


def read(name):
    """The values of each note, oldest first."""
    if (path := settings.FOLDER / name).exists():
        with path.open() as file:
            yield from map(json.loads, file)


def line(subscriber, target):
    """The name under which runs and effects are noted. Each target is audited as a subscriber of its own."""
    return f"{subscriber} for {target}" if target else subscriber


@contextmanager
def running(events, contexts, *, is_follower=False):
    id, ok = os.urandom(8).hex(), False
    active = active_tenant.get() if settings.HAS_FEATURES else None
    deliveries = [
        (line(one.subscriber, one.target), event.n, one.attempt, one.tenant, active, one.replayed)
        for event, one in zip(events, contexts, strict=True)
    ]
    note("runs", id, time.monotonic(), deliveries, is_follower, settings.VERSION)
    try:
        yield
        ok = True
    finally:
        note("runs", id, time.monotonic(), ok)


def runs():
    """Each subscriber's runs, by event number."""
    unended, found = {}, defaultdict(lambda: defaultdict(list))
    for id, at, value, *of_call in read("runs"):
        if id in unended:
            for run in unended.pop(id):
                run.ended, run.ok = at, value
        else:
            unended[id] = [Run(*map(_shared, delivery), *of_call, at) for delivery in value]
            for run in unended[id]:
                found[run.subscriber][run.n].append(run)
    return found


def _shared(value):
    return sys.intern(value) if isinstance(value, str) else value


def note_moment(name):
    if not has_come(name):
        note("moments", name, time.monotonic())


def moment(name):
    """When it was first noted. Infinitely late if it has not been."""
    return min((at for noted, at in read("moments") if noted == name), default=math.inf)


def has_come(name):
    return moment(name) < math.inf


def note_numbers(name, numbers):
    note(name, *numbers)


def numbers(name):
    return {n for noted in read(name) for n in noted}
