"""Declares what this process's version of the project has."""

from pathlib import Path

from django.conf import settings
from django.dispatch import receiver

import django_domain_events
from django_domain_events import RetryPolicy, schedule, subscribe
from tests.chaos import journal, sabotage
from tests.chaos.ledger.events import Chimed, Doomed
from tests.chaos.ledger.handlers import handle, handle_async, handle_batch
from tests.chaos.ledger.plans import DOOMED_ATTEMPTS, PLANS
from tests.chaos.versions import Version

# The audit goes by each process's version, so the process must really have that version's package.
_IS_FROM_HISTORY = Path(django_domain_events.__file__).resolve().is_relative_to(settings.FOLDER.resolve())
assert (settings.VERSION is Version.FIRST_RELEASE) == _IS_FROM_HISTORY, django_domain_events.__file__

for plan in PLANS.values():
    if plan.since <= settings.VERSION:
        handler = handle_batch if plan.options.get("batch") else handle
        subscribe(plan.event, name=plan.name, when=plan.takes, retry=RetryPolicy.fixed(0.2), **plan.options)(
            handle_async if plan.name == "async" else handler
        )

schedule("* * * * * *", Chimed(), catch_up="all")


@subscribe(Doomed, name="doomed", retry=RetryPolicy.fixed(0.2, max_attempts=DOOMED_ATTEMPTS))
def _fail(event):
    raise ValueError("every attempt fails")


if settings.HAS_FEATURES:
    import tests.chaos.ledger.sources  # noqa: F401
    from django_domain_events.signals import breaker_opened

    @receiver(breaker_opened)
    def _note_opening(subscriber, **details):
        journal.note_moment(f"{subscriber} opened")


for way in settings.SABOTAGE:
    sabotage.WAYS[way]()
