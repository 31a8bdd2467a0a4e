"""Publish a schedule's event now, and pause, resume or delete a schedule."""

from collections.abc import Iterable
from typing import Any, ClassVar

from django.contrib.admin.models import CHANGE, DELETION
from django.db.models import Model
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.actions.base import Action, Question
from django_domain_events.admin.actions.choice import Choice
from django_domain_events.admin.base import DELETE_SCHEDULE, PAUSE_SCHEDULE, PUBLISH
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.schedules.schedule import Schedule
from django_domain_events.exceptions import DomainEventsError, InvalidEvent
from django_domain_events.models import Event
from django_domain_events.models.schedules import StoredSchedule
from django_domain_events.operations.action_records import finish, store_rows
from django_domain_events.operations.ids import read_id
from django_domain_events.operations.schedules import set_schedule_paused
from django_domain_events.publishing.stored_ticks import as_schedule, stored_schedules
from django_domain_events.publishing.ticks import publish_tick
from django_domain_events.text import as_label


def logged_as(row: StoredSchedule) -> dict[str, Any]:
    """The admin's index shows a user's log whichever tenant is current, so it names nothing of a tenant."""
    title = gettext("Schedule #%d") % row.pk if row.tenant else row.name[:200]
    return {"object_id": str(row.pk), "object_repr": title}


class _OnSchedule(Action):
    """Its button gives the name as `schedule`, and for a stored one also the `id`."""

    model: ClassVar[type[Model]] = StoredSchedule
    _id = ""
    _changed: Schedule | StoredSchedule | None = None

    def choose(self, choice: Choice) -> None:
        self.record.target = choice.get("schedule")
        self.read_address(choice)
        self._find()

    def address_of_question(self, choice: Choice) -> dict[str, Any]:
        return {"id": self._id} if self._id else {}

    def read_address(self, choice: Choice) -> None:
        self._id = choice.get("id")

    def needs_question(self) -> bool:
        return False

    def run(self, choice: Choice) -> None:
        def change() -> int:
            self._changed = self._find()
            return self.change(self._changed)

        finish(self.db, self.record, change)

    def change(self, schedule: Schedule | StoredSchedule) -> int:
        raise NotImplementedError

    def log_fields(self) -> dict[str, Any] | None:
        if self._changed is None:
            # A repeated request has done nothing, and must leave the first one's entry as it is.
            return {}
        fields = {"object_repr": self.target[:200]}
        if isinstance(self._changed, StoredSchedule):
            fields = logged_as(self._changed)
        flag = DELETION if self.permission == DELETE_SCHEDULE else CHANGE
        return {**fields, "change_message": str(self.label), "action_flag": flag}

    def _find(self) -> Schedule | StoredSchedule:
        candidates: Iterable[Schedule | StoredSchedule] = get_registry().schedules
        if self._id:
            candidates = stored_schedules(self.db).filter(pk=read_id(self._id) or 0)
        for schedule in candidates:
            if schedule.name == self.target:
                return schedule
        raise DomainEventsError(gettext("There is no schedule named “%s”.") % self.target)


class PublishNow(_OnSchedule):
    name, label, permission, model = "publish", _("Publish now"), PUBLISH, Event

    def question(self) -> Question:
        return Question(
            gettext("Publish the event of the schedule %s now?") % self.target,
            gettext("Its regular ticks are not affected."),
            gettext("Yes, publish"),
        )

    def change(self, schedule: Schedule | StoredSchedule) -> int:
        try:
            ticking = as_schedule(schedule) if isinstance(schedule, StoredSchedule) else schedule
            event = publish_tick(self.db, ticking, self.db.now())
        except InvalidEvent:
            # The cause may quote the data, which this user need not be allowed to read.
            message = gettext("The event of the schedule %s no longer fits the code, and was not published.")
            raise DomainEventsError(message % self.target) from None
        store_rows(self.db, self.record, self.db.events.filter(uuid=event.uuid))
        return 1

    def answer(self) -> str:
        return gettext("The event of the schedule %s was published.") % self.target

    def subscribers_with_work(self) -> Iterable[str]:
        return self.db.deliveries.filter(event__in=self.rows).values_list("subscriber", flat=True)

    def log_fields(self) -> None:
        """The entry is about the event."""


class PauseSchedule(_OnSchedule):
    name, label, permission = "pause_schedule", _("Pause"), PAUSE_SCHEDULE

    def question(self) -> Question:
        explanation = gettext("Its ticks are skipped until you resume it.")
        return Question(gettext("Pause the schedule %s?") % self.target, explanation, gettext("Yes, pause"))

    def change(self, schedule: Schedule | StoredSchedule) -> int:
        return int(set_schedule_paused(self.db, schedule, True))

    def answer(self) -> str:
        done = gettext("The schedule %s is paused. Its ticks are skipped until you resume it.")
        unchanged = gettext("The schedule %s was paused already.")
        return (done if self.record.changed else unchanged) % self.target


class ResumeSchedule(_OnSchedule):
    name, label, permission = "resume_schedule", _("Resume"), PAUSE_SCHEDULE

    def question(self) -> Question:
        explanation = gettext("It goes on with its next tick. Those that it has skipped are not published.")
        return Question(gettext("Resume the schedule %s?") % self.target, explanation, gettext("Yes, resume"))

    def change(self, schedule: Schedule | StoredSchedule) -> int:
        return int(set_schedule_paused(self.db, schedule, False))

    def answer(self) -> str:
        done = gettext("The schedule %s is resumed, and goes on with its next tick.")
        unchanged = gettext("The schedule %s was not paused.")
        return (done if self.record.changed else unchanged) % self.target


class DeleteSchedule(_OnSchedule):
    name, label, permission = "delete_schedule", _("Delete"), DELETE_SCHEDULE

    def read_address(self, choice: Choice) -> None:
        # No row has this id, so a declared schedule is never found.
        self._id = choice.get("id") or "0"

    def needs_question(self) -> bool:
        return True

    def question(self) -> Question:
        title = gettext("Delete the schedule %s?") % self.target
        row = stored_schedules(self.db).filter(pk=read_id(self._id) or 0).first()
        if row and row.tenant:
            names = {"name": self.target, "tenant": as_label(row.tenant)}
            title = gettext("Delete the schedule %(name)s of the tenant %(tenant)s?") % names
        explanation = gettext("It stops ticking. The events that it has published stay.")
        return Question(title, explanation, gettext("Yes, delete"), "danger")

    def change(self, schedule: Any) -> int:
        return stored_schedules(self.db).filter(pk=schedule.pk).delete()[0]

    def answer(self) -> str:
        return gettext("The schedule %s was deleted.") % self.target
