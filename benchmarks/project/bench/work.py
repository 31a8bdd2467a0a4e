"""The payload and the handler's body, which are the same for every contender."""

import os
from pathlib import Path
from time import sleep, time

from bench import partner
from bench.handler_starts import HandlerStarts
from bench.models import Note
from bench.spec import current

TEXT = "Thank you for your order."
#: The number in events whose calls are not measured, such as other tenants'.
OTHERS = -1
SLOW_SECONDS = 30
# Long enough that no contender drains a noisy tenant's 20,000 before the last sample is taken.
_NOISY_SECONDS = 0.005
_SPREAD_SECONDS = 0.25

spec = current()
handler_starts = HandlerStarts(spec)
_started, _runs = handler_starts.started, handler_starts.runs


def payload(number):
    return {"number": number, "key": number % spec.keys, "text": TEXT}


def mark_start(number):
    _started[number] = time()
    _runs[number] += 1


def _insert(number):
    mark_start(number)
    Note.objects.create(number=number, text=TEXT)


def _fail(number):
    mark_start(number)
    raise ConnectionError("The partner is down.")


def _slow(number):
    with Path(spec.directory, "processes").open("a") as processes:
        processes.write(f"{os.getpid()}\n")
    mark_start(number)
    sleep(_SPREAD_SECONDS)


def _beside_others(number):
    if number != OTHERS:
        mark_start(number)
    elif spec.others_are == "slow":
        sleep(SLOW_SECONDS)
    elif spec.others_are == "noisy":
        sleep(_NOISY_SECONDS)
    elif spec.others_are == "open":
        raise ConnectionError("This tenant's partner is down.")


def _call_partner(number):
    partner.call(spec, number)
    mark_start(number)


_HANDLERS = {
    "empty": mark_start,
    "insert": _insert,
    "fail": _fail,
    "slow": _slow,
    "beside others": _beside_others,
    "partner": _call_partner,
}
handle = _HANDLERS["beside others" if spec.others else spec.handler]
