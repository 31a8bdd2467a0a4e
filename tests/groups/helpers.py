import sys
import threading

from django_domain_events import Discard, GiveUp, RetryLater, publish
from django_domain_events.models import Delivery, Event

DONE = ("done", {"import": 7})


def work(data, context):
    """The data, or the target, names what the first attempt does."""
    step = context.target or data
    if step == "give up" and context.attempt == 1:
        raise GiveUp("A bad row.")
    if step == "discard" and context.attempt == 1:
        raise Discard("Not needed.")
    if step == "later" and context.age.total_seconds() < 3000:
        raise RetryLater("1 hour")


def note_what_is_loaded(data):
    modules = [name for name in sys.modules if name.endswith(("groups.checker", "handling.on_failure"))]
    publish("loaded", modules + [one.name for one in threading.enumerate() if one.name == "groups"])


def counts(succeeded=0, failed=0, discarded=0):
    return {"succeeded": succeeded, "failed": failed, "discarded": discarded}


def then_events():
    return Event.objects.filter(name="done")


def failed():
    return Delivery.objects.filter(status="failed")
