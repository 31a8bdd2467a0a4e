"""An action's one entry in the admin's log.

The log outlives events, so no reason, search term or subject is copied into it. Nor is anything about the
rows in a project with tenants: the admin's index shows a user's entries whichever tenant is current.
"""

from typing import Any, cast

from django.contrib.admin.models import CHANGE, LogEntry
from django.contrib.contenttypes.models import ContentType
from django.http import HttpRequest
from django.utils.translation import gettext

from django_domain_events.admin.actions.base import Action, RowAction
from django_domain_events.admin.actions.choice import Choice
from django_domain_events.admin.filters import DELIVERY_FILTERS, EVENT_FILTERS

_LOGGED_FILTERS = {spec.parameter_name for spec in (*DELIVERY_FILTERS, *EVENT_FILTERS)} - {
    "partition",
    "subjects",
    "tenant",
}


def started(request: HttpRequest, action: Action) -> int:
    """Write the entry before the work, so that an action that is cut off has one too. Returns its id."""
    message = gettext("%s was started, and has not finished.") % action.label
    entry = LogEntry.objects.create(
        user_id=cast(Any, request.user.pk),
        content_type=ContentType.objects.get_for_model(action.model),
        object_repr=message,
        action_flag=CHANGE,
        change_message=message,
    )
    return entry.pk


def finished(action: Action, choice: Choice) -> None:
    """Put the answer in the entry, or remove the entry if nothing was changed."""
    entry = LogEntry.objects.filter(pk=action.record.log_entry_id or 0)
    if not action.record.changed:
        entry.delete()
        return
    if (fields := action.log_fields()) is not None:
        entry.update(**fields)
        return
    if action.record.tenant is not None or choice.sample.has_tenants:
        entry.update(object_repr=str(action.label), change_message=str(action.label))
        return
    parameters = choice.parameters.items() if isinstance(action, RowAction) else ()
    filters = ", ".join(f"{name}={value}" for name, value in parameters if name in _LOGGED_FILTERS)
    row = action.rows.first() if action.record.changed == 1 else None
    entry.update(
        object_id=row and str(row.pk),
        object_repr=str(row or action.answer())[:200],
        change_message=" ".join([action.answer(), *action.skipped, filters and f"({filters})"]).strip(),
    )
