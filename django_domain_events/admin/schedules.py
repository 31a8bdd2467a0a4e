"""The list of all schedules, and the page that adds or edits a stored one."""

from collections.abc import Iterable
from typing import Any, cast

from django.contrib import messages
from django.contrib.admin.models import ADDITION, CHANGE, LogEntry
from django.contrib.contenttypes.models import ContentType
from django.core.exceptions import PermissionDenied
from django.db.models import Q
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import URLPattern, path
from django.utils.formats import date_format
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _
from django.views.decorators.http import require_http_methods

from django_domain_events import operations
from django_domain_events.admin import base
from django_domain_events.admin.actions.flow import action_urls
from django_domain_events.admin.actions.on_schedules import (
    DeleteSchedule,
    PauseSchedule,
    ResumeSchedule,
    logged_as,
)
from django_domain_events.admin.base import allowed
from django_domain_events.admin.buttons import Button, permitted
from django_domain_events.admin.links import Links
from django_domain_events.admin.pages import Page
from django_domain_events.admin.schedule_form import ScheduleForm, event_names
from django_domain_events.backends import database
from django_domain_events.models.schedules import StoredSchedule
from django_domain_events.operations import schedule_status
from django_domain_events.operations.ids import read_id
from django_domain_events.operations.schedule_status import ScheduleStatus
from django_domain_events.operations.schedules import named
from django_domain_events.publishing.stored_ticks import stored_schedules
from django_domain_events.text import one_line

_PER_PAGE, _HISTORY_SHOWN = 50, 10
_STATES = {"failing": Q(failing_since__isnull=False), "paused": Q(due_at=None)}


class Schedules(Page):
    slug, title, tab_order = "schedules", _("Schedules"), 45
    template = "admin/domain_events/schedules.html"
    view_permissions = (
        *(base.VIEW_SCHEDULES, base.ADD_SCHEDULE, base.CHANGE_SCHEDULE),
        *(base.DELETE_SCHEDULE, base.PAUSE_SCHEDULE),
    )

    def get_urls(self) -> list[URLPattern]:
        form = self.admin_site.admin_view(require_http_methods(["GET", "POST"])(self.form_view))
        return [
            *super().get_urls(),
            path("add/", form, name="domain_events_storedschedule_add"),
            # The admin's log links to an entry's object by this name.
            path("<int:id>/change/", form, name="domain_events_storedschedule_change"),
            *action_urls(self, PauseSchedule, ResumeSchedule, DeleteSchedule),
        ]

    def context(self, request: HttpRequest) -> dict[str, Any]:
        db, state = database(), request.GET.get("state", "")
        search, now = one_line(request.GET.get("q", "").strip()), db.now()
        rows = stored_schedules(db).filter(_STATES.get(state, Q()))
        if search:
            rows = rows.filter(Q(name__contains=search) | Q(tenant=search) | Q(event_name=search))
        count = schedule_status.count_some(rows)
        if before := read_id(request.GET.get("before", "")):
            rows = rows.filter(pk__lt=before)
        page = list(rows.order_by("-pk")[: _PER_PAGE + 1])
        chosen = {name: value for name, value in (("q", search), ("state", state)) if value}
        declared = [] if before else schedule_status.declared_statuses(db, now)
        declared = [
            one
            for one in declared
            if (search in one.name or search in (one.tenant, one.event))
            and (state not in _STATES or (state == "paused" and one.paused))
        ]
        stored = schedule_status.stored_statuses(page[:_PER_PAGE], now)
        has_older = len(page) > _PER_PAGE
        return {
            "declared": schedule_rows(request, self.links, declared),
            "stored": schedule_rows(request, self.links, stored),
            "count": count,
            "search": search,
            "state": state,
            "older_url": has_older and self.links.page(self.slug, **chosen, before=stored[-1].id),
            "newest_url": before and self.links.page(self.slug, **chosen),
            "add_url": allowed(request, base.ADD_SCHEDULE) and self.links.to("storedschedule_add"),
        }

    def form_view(self, request: HttpRequest, id: int | None = None) -> HttpResponse:
        self.require_view(request)
        db, is_post = database(), request.method == "POST"
        may_save = allowed(request, base.ADD_SCHEDULE if id is None else base.CHANGE_SCHEDULE)
        if not may_save and (is_post or id is None):
            raise PermissionDenied
        row = None if id is None else stored_schedules(db).filter(pk=read_id(str(id)) or 0).first()
        if id is not None and row is None:
            raise Http404(gettext("This schedule does not exist. Perhaps it was deleted."))
        form = ScheduleForm(
            request.POST if is_post else None, row, may_read=allowed(request, base.VIEW_EVENTS)
        )
        if form.is_valid() and "_preview" not in request.POST:
            self._save(request, form, is_new=row is None)
            return HttpResponseRedirect(self.links.page(self.slug))
        for field in () if may_save else form.fields.values():
            field.disabled = True
        ticks = form.next_ticks(db.now())
        context = {
            "title": row.name if row else gettext("Add a schedule"),
            "form": form,
            "may_save": may_save,
            "ticks": [(date_format(tick, "D"), f"{tick:%Y-%m-%d %H:%M:%S %Z}") for tick in ticks],
            "event_names": event_names(),
            "list_url": self.links.page(self.slug),
        }
        if row:
            [status] = schedule_status.stored_statuses([row], db.now())
            history = _log().filter(object_id=str(row.pk)).select_related("user")
            context |= {"status": status, "history": history.order_by("-pk")[:_HISTORY_SHOWN]}
        return self.render(request, "admin/domain_events/schedule.html", context)

    def _save(self, request: HttpRequest, form: ScheduleForm, *, is_new: bool) -> None:
        db, arguments = database(), form.arguments
        with db.writing():
            if not operations.set_schedule(**arguments):
                messages.info(request, gettext("Nothing was changed."))
                return
            # The log outlives the schedule, so it names the fields and never their values.
            fields = ", ".join(str(form.fields[name].label) for name in form.changed_data)
            LogEntry.objects.create(
                user_id=cast(Any, request.user.pk),
                content_type=ContentType.objects.get_for_model(StoredSchedule),
                action_flag=ADDITION if is_new else CHANGE,
                change_message=gettext("Added") if is_new else gettext("Changed: %s") % (fields or "-"),
                **logged_as(named(db, arguments["name"], arguments["tenant"]).get()),
            )
        messages.success(request, gettext("The schedule %s was saved.") % arguments["name"])


def may_open_schedules(request: HttpRequest) -> bool:
    return any(allowed(request, permission) for permission in Schedules.view_permissions)


def schedule_rows(
    request: HttpRequest, links: Links, schedules: Iterable[ScheduleStatus]
) -> list[dict[str, Any]]:
    """For parts/schedules.html."""
    rows = []
    for one in schedules:
        own: dict[str, object] = {"schedule": one.name, **({"id": one.id} if one.id else {})}
        buttons = []
        # That action belongs to the overview.
        if allowed(request, base.VIEW_DELIVERIES):
            buttons.append(Button(gettext("Publish now"), base.PUBLISH, links.to("publish"), own))
        if one.paused:
            resume = links.to("resume_schedule")
            buttons.append(Button(gettext("Resume"), base.PAUSE_SCHEDULE, resume, own, "primary"))
        else:
            buttons.append(Button(gettext("Pause"), base.PAUSE_SCHEDULE, links.to("pause_schedule"), own))
        if one.id:
            delete = links.to("delete_schedule")
            buttons.append(Button(gettext("Delete"), base.DELETE_SCHEDULE, delete, own, "careful"))
        url = one.id and may_open_schedules(request) and links.to("storedschedule_change", one.id)
        rows.append({"status": one, "url": url, "buttons": permitted(request, *buttons)})
    return rows


def _log() -> Any:
    return LogEntry.objects.filter(content_type=ContentType.objects.get_for_model(StoredSchedule))
