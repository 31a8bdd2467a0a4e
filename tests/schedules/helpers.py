from datetime import UTC, datetime, timedelta
from io import StringIO

from django.core.management import call_command

from django_domain_events.backends import database
from django_domain_events.models import Event
from django_domain_events.models.schedules import StoredSchedule
from django_domain_events.publishing.stored_ticks import StoredTicks
from django_domain_events.timezones import as_utc

NOON = datetime(2030, 6, 3, 12, tzinfo=UTC)
SECOND, MINUTE, HOUR = timedelta(seconds=1), timedelta(minutes=1), timedelta(hours=1)


def look(now=None):
    """What a manager does about stored schedules at `now`. Returns how many ticks it has published."""
    stored, published = StoredTicks(database()), 0
    while True:
        batch = stored.publish_batch(now or database().now())
        published += batch.published
        if not batch.has_more:
            return published


def ticks(**filters):
    return [as_utc(event.scheduled_for) for event in Event.objects.filter(**filters).order_by("id")]


def copy_schedule(name, count, *, tenant=None):
    """Many like this one, quickly. Each has its number as data, and as its tenant unless one is given."""
    [model] = StoredSchedule.objects.filter(name=name).values()
    del model["id"]
    StoredSchedule.objects.bulk_create(
        StoredSchedule(**model | {"name": f"{name}:{n}", "tenant": tenant or f"t{n}", "data": {"n": n}})
        for n in range(count)
    )


def command(*arguments):
    call_command("domain_events", *arguments, stdout=(output := StringIO()))
    return output.getvalue()
