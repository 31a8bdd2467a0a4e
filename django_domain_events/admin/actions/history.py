"""Who did what to one delivery or event, alone or among many."""

from collections.abc import Iterable, Iterator
from typing import Any

from django.contrib.admin.models import LogEntry
from django.contrib.admin.views.main import PAGE_VAR
from django.contrib.contenttypes.models import ContentType
from django.core.paginator import Paginator
from django.db.models import F, Q, QuerySet
from django.http import HttpRequest
from django.utils.translation import gettext, ngettext

from django_domain_events.backends import database
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models import Delivery, Event
from django_domain_events.models.action import ActionRecord
from django_domain_events.operations.action_records import action_rows, records
from django_domain_events.operations.admin_log import without_typed_text
from django_domain_events.templatetags.domain_events_admin import number
from django_domain_events.templatetags.domain_events_redaction import may_read
from django_domain_events.tenancy import current_tenant


def actions_on(row: Delivery | Event) -> QuerySet[ActionRecord]:
    """The actions that have changed this row, oldest first."""
    if isinstance(row, Event):
        found = Q(row_id=row.pk, action__name__in=ActionRecord.ON_EVENTS)
    else:
        replayed = Q(action__name="replay", action__target__in=get_registry().names_of(row.subscriber))
        found = Q(row_id=row.pk, action__name__in=ActionRecord.ON_DELIVERIES)
        found |= Q(replayed | Q(action__name="erase"), row_id=row.event_id)
    done = action_rows(database()).filter(found, row_id__lte=F("action__cursor"))
    return records(database()).filter(pk__in=done.values("action_id")).order_by("confirmed_at", "pk")


def steps_of(row: Delivery | Event, actions: Iterable[ActionRecord]) -> Iterator[dict[str, Any]]:
    """What a page says about each of a row's actions."""
    words = {
        "retry": gettext("Retried by %s"),
        "reopen": gettext("Reopened by %s"),
        "discard": gettext("Discarded by %s"),
        "replay": gettext("Replayed by %s"),
        "erase": gettext("Its event was erased by %s")
        if isinstance(row, Delivery)
        else gettext("Erased by %s"),
        "publish": gettext("Published by %s"),
    }
    tenant = current_tenant()
    for action in actions:
        # An action that was taken outside the current tenant may have changed other tenants' rows too.
        is_own = tenant is None or action.tenant == tenant
        username = action.username if is_own else gettext("an operator")
        yield {
            "at": action.confirmed_at,
            "action": action,
            "username": username,
            "title": words[action.name] % username,
            "others": action.changed - 1 if is_own else 0,
        }


def history_context(request: HttpRequest, row: Delivery | Event | None) -> dict[str, Any]:
    """What makes Django's history page list the actions on many rows too."""
    if row is None:
        return {}
    event = row if isinstance(row, Event) else row.event
    entries: Any = _from_log(row) if event.tenant is None else _from_records(row)
    paginator = Paginator(entries, 100)
    page = paginator.get_page(request.GET.get(PAGE_VAR))
    if event.tenant is None:
        # An entry that the first release wrote may hold a reason, which is stored text like any other.
        shown = event._redactor.redact if may_read(request) else without_typed_text
        for entry in page:
            entry.change_message = shown(entry.change_message)
    return {
        "action_list": page,
        "page_range": paginator.get_elided_page_range(page.number),
        "pagination_required": paginator.num_pages > 1,
    }


def _from_log(row: Delivery | Event) -> Any:
    own = Q(content_type=ContentType.objects.get_for_model(row), object_id=str(row.pk))
    # The log may be in another database, so this cannot be a subquery.
    in_bulk = Q(pk__in=list(actions_on(row).values_list("log_entry_id", flat=True)))
    return LogEntry.objects.filter(own | in_bulk).select_related("user").order_by("action_time")


def _from_records(row: Delivery | Event) -> list[dict[str, Any]]:
    """Entries as Django's template reads them, for a tenant's row.

    Each tenant may have a log of its own, in which a record's `log_entry_id` would be another entry's.
    """
    entries = []
    for step in steps_of(row, actions_on(row)):
        message = step["title"]
        if others := step["others"]:
            words = ngettext("with %(count)s other", "with %(count)s others", others)
            message += ", " + words % {"count": number(others)}
        user = {"get_username": step["username"]}
        entries.append({"action_time": step["at"], "user": user, "get_change_message": message})
    return entries
