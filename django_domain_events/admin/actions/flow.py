"""The steps of every action: store what was chosen, ask, do the work once, and answer.

Each POST ends in a redirect, and the question has a URL of its own. So Back, a reload and a login lead to a
page that can be shown again.
"""

from collections.abc import Callable
from datetime import timedelta
from typing import Any
from urllib.parse import urlencode
from uuid import UUID, uuid4

from django import forms
from django.contrib import messages
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import URLPattern, path
from django.utils.translation import gettext
from django.views.decorators.http import require_http_methods

from django_domain_events.admin.actions import log
from django_domain_events.admin.actions.base import Action, RowAction
from django_domain_events.admin.actions.choice import Choice
from django_domain_events.admin.base import ReadOnlyAdmin, allowed, without_request_transaction
from django_domain_events.backends import database
from django_domain_events.exceptions import DomainEventsError
from django_domain_events.models.action import ActionRecord
from django_domain_events.operations.action_records import KEEP, create_once, purge_records, records
from django_domain_events.operations.ids import read_uuid
from django_domain_events.operations.obstacles import held_partitions, obstacles
from django_domain_events.operations.reach import reaches_whole_system
from django_domain_events.operations.selection import some_tenants
from django_domain_events.templatetags.domain_events_admin import age
from django_domain_events.tenancy import current_tenant
from django_domain_events.timezones import as_utc

_SHOWN = 10
# A repeated answer that is older than this says so, because it may no longer be true.
_JUST_NOW = timedelta(seconds=30)


def action_urls(admin: ReadOnlyAdmin, *kinds: type[Action]) -> list[URLPattern]:
    """For each action, the URL that its buttons post to, and the URL of its questions."""

    def url(kind: type[Action], route: str, name: str, step: Callable[..., HttpResponse]) -> URLPattern:
        @require_http_methods(["GET", "POST"])
        def view(request: HttpRequest, **arguments: Any) -> HttpResponse:
            return step(Flow(admin, kind, request), **arguments)

        address = path(route, admin.admin_site.admin_view(view), name=f"domain_events_{name}")
        return without_request_transaction(address)

    return [
        *(url(kind, f"{kind.name}/", kind.name, Flow.from_button) for kind in kinds),
        *(url(kind, f"{kind.name}/<uuid:key>/", f"{kind.name}_question", Flow.question) for kind in kinds),
    ]


class Flow:
    """One request's part in an action."""

    def __init__(self, admin: ReadOnlyAdmin, kind: type[Action], request: HttpRequest) -> None:
        admin.require_view(request)
        if not (allowed(request, kind.permission) and (kind.serves_tenants or reaches_whole_system())):
            raise PermissionDenied
        self._admin, self._kind, self._request = admin, kind, request
        self._choice, self._db = Choice(admin, request), database()
        self._own = {"name": kind.name, "user_id": str(request.user.pk), "tenant": current_tenant()}

    def from_list(self) -> HttpResponse:
        """A list's form has no key that would tell a second click from the first, so this always asks."""
        return self._begin(uuid4(), may_run=False)

    def from_button(self) -> HttpResponse:
        """A GET comes from the login page, when the session had expired. It only asks."""
        key = read_uuid(self._request.POST.get("key", "")) or uuid4()
        return self._begin(key, may_run=self._request.method == "POST")

    def question(self, key: UUID) -> HttpResponse:
        """Show the question, or take the user's yes."""
        record = records(self._db).filter(key=key, **self._own).first()
        if record is None or not (record.confirmed_at or as_utc(record.keep_until) > self._db.now()):
            return self._refuse(
                gettext(
                    "That confirmation page has expired, or belongs to another user. Please choose again."
                )
            )
        action, is_post = self._kind(record), self._request.method == "POST"
        action.read_address(self._choice)
        if record.confirmed_at:
            return self._run(action) if is_post else self._page(action, None)
        form = action.form(self._request.POST if is_post else None)
        if not form.is_valid():
            return self._page(action, form)
        return self._run(action, **action.take_answers(form.cleaned_data))

    def _begin(self, key: UUID, may_run: bool) -> HttpResponse:
        # Managers look at the records only when they purge events, which some projects never do.
        for _ in purge_records(self._db):
            pass
        try:
            action = self._store_choice(key)
        except DomainEventsError as error:
            return self._refuse(str(error))
        has_nothing_to_do = isinstance(action, RowAction) and not action.rows.exists()
        if has_nothing_to_do or (
            may_run and not self._choice.is_all_matching and not action.needs_question()
        ):
            return self._run(action)
        query = urlencode({**action.address_of_question(self._choice), "next": self._choice.return_url})
        return HttpResponseRedirect(self._admin.links.to(f"{action.name}_question", key) + f"?{query}")

    def _store_choice(self, key: UUID) -> Action:
        username = self._request.user.get_username()[:255]
        action = self._kind(ActionRecord(key=key, username=username, **self._own))
        rows = action.choose(self._choice)
        action.record = create_once(self._db, action.record, rows)
        if any(getattr(action.record, field) != value for field, value in self._own.items()):
            raise PermissionDenied
        return action

    def _run(self, action: Action, **answers: Any) -> HttpResponse:
        record, finished_before = action.record, action.record.ended_at
        self._confirm(action, answers)
        try:
            action.run(self._choice)
        except DomainEventsError as error:
            return self._refuse(str(error))
        log.finished(action, self._choice)
        level = messages.SUCCESS if record.changed and not record.skipped else messages.WARNING
        self._tell(level, action.answer(), *action.skipped)
        if finished_before and self._db.now() - as_utc(finished_before) > _JUST_NOW:
            earlier = gettext("That was %s ago. Nothing was done just now.") % age(finished_before)
            self._tell(messages.WARNING, earlier)
        elif record.changed:
            subscribers = set(action.subscribers_with_work())
            self._tell(messages.WARNING, *obstacles(subscribers), *held_partitions(subscribers))
        return HttpResponseRedirect(self._choice.return_url)

    def _confirm(self, action: Action, answers: dict[str, Any]) -> None:
        """Store the first yes. A later one changes nothing, whatever its form says."""
        stored, now = records(self._db).filter(pk=action.record.pk), self._db.now()
        with self._db.writing():
            if stored.filter(confirmed_at=None).update(confirmed_at=now, keep_until=now + KEEP, **answers):
                stored.update(log_entry_id=log.started(self._request, action))
        action.record.refresh_from_db(using=self._db.alias)

    def _page(self, action: Action, form: forms.Form | None) -> HttpResponse:
        context: dict[str, Any] = {"action": action, "return_url": self._choice.return_url}
        if form is None:
            template, context["title"] = "admin/domain_events/confirmed.html", action.label
            return self._admin.render(self._request, template, context)
        question = action.question()
        context |= {"form": form, "question": question, "title": question.title}
        if isinstance(action, RowAction):
            context |= {
                "filters": self._choice.filter_descriptions,
                "search": self._choice.search,
                "counts": action.counts.most_common(_SHOWN),
                "rows": (rows := action.first_rows(_SHOWN)),
                "more": action.counts.total() - len(rows),
            }
            if reaches_whole_system() and self._choice.sample.has_tenants:
                context["mixes_tenants"] = len(some_tenants(action.rows, 2)) > 1
        return self._admin.render(self._request, "admin/domain_events/confirm.html", context)

    def _tell(self, level: int, *sentences: str) -> None:
        """Add a message, unless the first click's copy of it is still waiting to be shown."""
        waiting: Any = messages.get_messages(self._request)
        text, texts = " ".join(sentences), [str(message) for message in waiting]
        waiting.used = False
        if text and text not in texts:
            messages.add_message(self._request, level, text)

    def _refuse(self, why: str) -> HttpResponse:
        self._tell(messages.ERROR, why)
        return HttpResponseRedirect(self._choice.return_url)
