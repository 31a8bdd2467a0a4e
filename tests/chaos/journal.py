"""What the processes did, in a file, where no database fault can change it."""

import json
import math
import os
import time
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass

from django.conf import settings

from tests.support.variable_tenancy import active_tenant


@dataclass
class Run:
    subscriber: str
    n: int
    attempt: int
    #: As its context has it, and as TENANCY has activated it.
    tenant: str | None
    active_tenant: str | None
    replayed: bool
    started: float
    ended: float | None = None
    ok: bool = False


def _append(name, *values):
    with open(settings.FOLDER / name, "ab", buffering=0) as file:
        file.write(json.dumps(values).encode() + b"\n")


def _read(name):
    path = settings.FOLDER / name
    return map(json.loads, path.read_text().splitlines() if path.exists() else [])


def line(subscriber, target):
    """The name under which runs and effects are noted. Each target is audited as a subscriber of its own."""
    return f"{subscriber} for {target}" if target else subscriber


@contextmanager
def running(events, contexts):
    id, ok, active = os.urandom(8).hex(), False, active_tenant.get()
    deliveries = [
        (line(one.subscriber, one.target), event.n, one.attempt, one.tenant, active, one.replayed)
        for event, one in zip(events, contexts, strict=True)
    ]
    _append("runs", id, time.monotonic(), deliveries)
    try:
        yield
        ok = True
    finally:
        _append("runs", id, time.monotonic(), ok)


def runs():
    """Each subscriber's runs, by event number."""
    by_id, found = {}, defaultdict(lambda: defaultdict(list))
    for id, at, value in _read("runs"):
        if id in by_id:
            for run in by_id[id]:
                run.ended, run.ok = at, value
        else:
            by_id[id] = [Run(*delivery, at) for delivery in value]
            for run in by_id[id]:
                found[run.subscriber][run.n].append(run)
    return found


def note_moment(name):
    _append("moments", name, time.monotonic())


def moment(name):
    """When it was first noted. Infinitely late if it has not been."""
    return min((at for noted, at in _read("moments") if noted == name), default=math.inf)


def has_come(name):
    return moment(name) < math.inf


def note_numbers(name, numbers):
    _append(name, *numbers)


def numbers(name):
    return {n for noted in _read(name) for n in noted}
