"""Checks that a manager with this code could publish the event of every stored schedule."""

from collections.abc import Iterator

from django_domain_events.backends.base import Backend
from django_domain_events.backends.rows import SCHEDULES
from django_domain_events.failures import describe_error
from django_domain_events.publishing.prepare import prepare
from django_domain_events.publishing.stored_ticks import as_schedule, label_of, stored_schedules
from django_domain_events.redaction import Redactor
from django_domain_events.text import one_line

# Small enough for the largest payloads to fit in memory.
_READ_AT_ONCE = 100


def unfit_schedules(db: Backend) -> Iterator[str]:
    """A line for each. One that fails already is left out, since the deploy makes nothing worse for it."""
    # The check runs before the deploy, so perhaps before the migration that adds the table.
    if SCHEDULES not in db.connection.introspection.table_names():
        return
    rows, last = stored_schedules(db).filter(failing_since=None).order_by("pk"), 0
    while batch := list(rows.filter(pk__gt=last)[:_READ_AT_ONCE]):
        for row in batch:
            try:
                schedule = as_schedule(row)
                prepare(schedule.event, schedule.data)
            except Exception as error:
                problem = Redactor(row.data).redact(describe_error(error).summary)
                yield one_line(f"{label_of(row)}: {problem}", 900)
        last = batch[-1].pk
