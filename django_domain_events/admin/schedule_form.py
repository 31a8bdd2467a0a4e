"""The form for a stored schedule. It checks what `set_schedule` does, and puts each error at its field."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any

from django import forms
from django.conf import settings
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.backends import database
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.names import read_name
from django_domain_events.declarations.schedules.options import read_timezone, shared_cron, timezone_name
from django_domain_events.exceptions import InvalidEvent
from django_domain_events.models.schedules import StoredSchedule
from django_domain_events.operations.schedules import named, read_expression, refuse_declared_name
from django_domain_events.publishing.prepare import prepare
from django_domain_events.redaction import HIDDEN, Redactor, redact
from django_domain_events.tenancy import tenant_text
from django_domain_events.text import did_you_mean, one_line

_TICKS_SHOWN = 5
_MOVED = _(
    "You have moved a hidden value or changed the data around it, so it cannot be kept. Type it in full."
)


class ScheduleForm(forms.Form):
    name = forms.CharField(label=_("Name"), max_length=255)
    tenant = forms.CharField(
        label=_("Tenant"),
        max_length=255,
        required=False,
        help_text=_("The tenant of its events. Leave it empty for none."),
    )
    cron = forms.CharField(
        label=_("Cron expression"),
        help_text=_("Minute, hour, day, month and weekday. For example, 0 9 * * mon is 09:00 on Mondays."),
    )
    timezone = forms.CharField(label=_("Time zone"), help_text=_("A name such as Europe/Berlin."))
    catch_up = forms.ChoiceField(
        label=_("After downtime"),
        choices=[
            ("latest", _("Publish the last missed tick")),
            ("all", _("Publish each missed tick")),
            ("none", _("Publish no missed tick")),
        ],
    )
    event = forms.CharField(label=_("Event"), widget=forms.TextInput({"list": "de-event-names"}))
    # Not `data`, which is an attribute of every form.
    payload = forms.CharField(
        label=_("Data, as JSON"), required=False, widget=forms.Textarea({"rows": 6, "dir": "ltr"})
    )

    def __init__(self, data: Any, row: StoredSchedule | None, *, may_read: bool) -> None:
        """Unless the user `may_read` events, the stored data is hidden as a whole."""
        initial = {"timezone": settings.TIME_ZONE, "payload": "{}"}
        self._row, self._stored = row, _current_data(row) if row else None
        self._shown = (redact(self._stored) if may_read else HIDDEN) if row else None
        if row:
            initial = {
                name: getattr(row, name) for name in ("name", "tenant", "cron", "timezone", "catch_up")
            }
            initial |= {"event": row.event_name, "payload": _as_json(self._shown)}
        super().__init__(data, initial=initial, label_suffix="")
        if row:
            for name in ("name", "tenant"):
                field: Any = self.fields[name]
                field.disabled, field.strip, field.help_text = True, False, ""
        if self._shown != self._stored:
            self.fields["payload"].help_text = gettext(
                "A hidden value stays as it is, unless you replace it."
            )

    @property
    def arguments(self) -> dict[str, Any]:
        """For `set_schedule`."""
        values = dict(self.cleaned_data)
        values["data"] = values.pop("payload")
        return values

    def next_ticks(self, now: datetime) -> list[datetime]:
        """In the schedule's zone. They need only the expression and the zone to be valid."""
        values = self.cleaned_data if self.is_bound else self.initial
        ticks: list[datetime] = []
        with suppress(KeyError, ValueError):
            cron = shared_cron(values["cron"], values["timezone"])
            for _number in range(_TICKS_SHOWN):
                now = cron.next_tick(now)
                ticks.append(now.astimezone(cron.zone))
        return ticks

    def clean_name(self) -> str:
        with self._refusing():
            return read_name(self.cleaned_data["name"], "the name")

    def clean_tenant(self) -> str | None:
        with self._refusing():
            return tenant_text(self.cleaned_data["tenant"] or None, "the tenant")

    def clean_cron(self) -> str:
        with self._refusing():
            return read_expression(self.cleaned_data["cron"], "UTC+00:00")

    def clean_timezone(self) -> str:
        with self._refusing():
            return timezone_name(read_timezone(self.cleaned_data["timezone"]))

    def clean_event(self) -> str:
        with self._refusing():
            name = read_name(self.cleaned_data["event"], "the event's name")
        registry = get_registry()
        is_stored = self._row is not None and self._row.event_name == name and self._row.version is None
        if not (is_stored or registry.event_type(name) or registry.routes(name)):
            message = gettext("No event “%s” is declared, and no subscriber takes it.") % name
            raise forms.ValidationError(message + did_you_mean(name, event_names()))
        return name

    def clean_payload(self) -> Any:
        try:
            entered = json.loads(self.cleaned_data["payload"] or "{}")
            return self._restored(entered) if self._row else entered
        except RecursionError:
            raise forms.ValidationError(gettext("This is nested too deeply.")) from None
        except ValueError as error:
            raise forms.ValidationError(gettext("This is not JSON: %s.") % error) from None

    def clean(self) -> None:
        values = self.cleaned_data
        if {"name", "tenant"} <= values.keys():
            try:
                refuse_declared_name(database(), values["name"], values["tenant"])
            except ValueError as error:
                self.add_error("name", _sentence(str(error)))
            else:
                if self._row is None and named(database(), values["name"], values["tenant"]).exists():
                    self.add_error("name", gettext("There is a schedule with this name and tenant already."))
        if {"event", "payload"} <= values.keys():
            try:
                prepare(values["event"], {} if values["payload"] is None else values["payload"])
            except InvalidEvent as error:
                # The message may quote a value that the form hides.
                hides_all = self._shown == HIDDEN and values["payload"] is self._stored
                unfit = gettext("The hidden data does not fit this event.")
                self.add_error("payload", unfit if hides_all else Redactor(self._stored).redact(str(error)))

    def _restored(self, entered: Any) -> Any:
        data = _with_hidden_values(entered, self._shown, self._stored)
        # In ["Authorization", "x"], the name hides the value. With another name, the next page would show it.
        if entered != HIDDEN and _as_json(redact(data)) != _as_json(redact(entered)):
            raise forms.ValidationError(_MOVED)
        return data

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise forms.ValidationError(_sentence(str(error))) from None


def event_names() -> list[str]:
    return sorted(event_type.name for event_type in get_registry().event_types)


def _sentence(text: str) -> str:
    return one_line(text[:1].upper() + text[1:], 1000)


def _as_json(value: Any) -> str:
    return json.dumps(value, indent=2, ensure_ascii=False)


def _current_data(row: StoredSchedule) -> Any:
    """In today's version, since the form saves that. Data that does not fit is left for the user to mend."""
    event_type = get_registry().event_type(row.event_name)
    if event_type and event_type.version != (row.version or 1):
        with suppress(InvalidEvent):
            return event_type.upgraded(row.data, row.version or 1)
    return row.data


def _with_hidden_values(entered: Any, shown: Any, stored: Any) -> Any:
    """What was entered, with the stored value wherever a hidden one was left as it was shown."""
    if isinstance(entered, dict):
        shown, stored = (shown, stored) if isinstance(shown, dict) else ({}, {})
        return {key: _with_hidden_values(entered[key], shown.get(key), stored.get(key)) for key in entered}
    if isinstance(entered, list):
        # Items are matched by what they show, since they may have been moved. Equal ones keep their order.
        left = list(zip(shown, stored, strict=True)) if isinstance(shown, list) else []
        items = []
        for item in entered:
            match = next((pair for pair in left if pair[0] == item), None)
            if match is not None:
                left.remove(match)
            items.append(_with_hidden_values(item, *(match or (None, None))))
        return items
    if isinstance(entered, str) and HIDDEN in entered:
        if entered != shown:
            raise forms.ValidationError(_MOVED)
        return stored
    return entered
