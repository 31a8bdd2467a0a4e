"""The payload and the handler's body, which are the same for every contender."""

from time import sleep, time

from bench import partner
from bench.handler_starts import HandlerStarts
from bench.models import Note
from bench.spec import current

TEXT = "Thank you for your order."
#: The number in events whose calls are not measured, such as other tenants'.
OTHERS = -1
SLOW_SECONDS = 30

spec = current()
handler_starts = HandlerStarts(spec)
_started, _runs = handler_starts.started, handler_starts.runs


def payload(number):
    return {"number": number, "key": number % spec.keys, "text": TEXT}


def _empty(number):
    _started[number] = time()
    _runs[number] += 1


def _insert(number):
    _empty(number)
    Note.objects.create(number=number, text=TEXT)


def _fail(number):
    _empty(number)
    raise ConnectionError("The partner is down.")


def _beside_others(number):
    if number != OTHERS:
        _empty(number)
    elif spec.others_are == "slow":
        sleep(SLOW_SECONDS)
    elif spec.others_are == "open":
        raise ConnectionError("This tenant's partner is down.")


def _call_partner(number):
    partner.call(spec, number)
    _empty(number)


_HANDLERS = {
    "empty": _empty,
    "insert": _insert,
    "fail": _fail,
    "beside others": _beside_others,
    "partner": _call_partner,
}
handle = _HANDLERS["beside others" if spec.others else spec.handler]
