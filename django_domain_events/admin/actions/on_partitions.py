"""Pause, resume and limit one partition.

A partition's text may name a person. So it travels in the URL, and neither the record nor the log has it.
"""

import re
from collections.abc import Iterable
from typing import Any

from django import forms
from django.core.exceptions import BadRequest
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.actions.base import Action, Question
from django_domain_events.admin.actions.choice import Choice
from django_domain_events.admin.base import PAUSE
from django_domain_events.admin.links import partition_address
from django_domain_events.exceptions import DomainEventsError
from django_domain_events.operations.action_records import finish
from django_domain_events.operations.limits import InvalidLimit, Overrides, override_limits, read_overrides
from django_domain_events.operations.partition_names import OMITTED, is_partitioned_by_target
from django_domain_events.operations.partition_status import display_name
from django_domain_events.operations.pausing import set_paused
from django_domain_events.operations.selection import subscriber_names
from django_domain_events.queue.partitions.ids import PartitionId, named_partition, target_partition
from django_domain_events.queue.partitions.states import load_states

_ISOLATED = "\N{LEFT-TO-RIGHT ISOLATE}%s\N{POP DIRECTIONAL ISOLATE}"


class _OnPartition(Action):
    permission = PAUSE
    partition: PartitionId

    def choose(self, choice: Choice) -> None:
        self.record.target = subscriber_names(self.db, choice.get("subscriber"))[0]
        self.read_address(choice)

    def read_address(self, choice: Choice) -> None:
        key = choice.get("partition_key")
        if text := choice.get("partition"):
            self.partition = named_partition(text)
            if is_partitioned_by_target(self.target):
                self.partition = target_partition(choice.get("partition_tenant") or None, text)
        elif re.fullmatch("-?[0-9]{1,19}", key) and -(2**63) <= int(key) < 2**63:
            self.partition = PartitionId(int(key), None)
        else:
            raise BadRequest("The address names no partition.")

    def address_of_question(self, choice: Choice) -> dict[str, Any]:
        return partition_address(self.partition)

    def needs_question(self) -> bool:
        return False

    @property
    def _names(self) -> tuple[str, ...]:
        return subscriber_names(self.db, self.target)

    def _title(self, sentence: str) -> str:
        return sentence % {"partition": _ISOLATED % display_name(self.partition), "subscriber": self.target}

    def _set_paused(self, paused: bool) -> None:
        finish(self.db, self.record, lambda: int(set_paused(self.db, self._names, self.partition, paused)))


class PausePartition(_OnPartition):
    name, label = "pause_partition", _("Pause a partition")

    def question(self) -> Question:
        title = self._title(gettext("Pause the partition “%(partition)s” of %(subscriber)s?"))
        return Question(title, gettext("Its deliveries wait until you resume it."), gettext("Yes, pause"))

    def run(self, choice: Choice) -> None:
        self._set_paused(True)

    def answer(self) -> str:
        done = gettext("A partition of %s is paused. Its deliveries wait until you resume it.")
        unchanged = gettext("That partition of %s was paused already.")
        return (done if self.record.changed else unchanged) % self.target


class ResumePartition(_OnPartition):
    name, label = "resume_partition", _("Resume a partition")

    def question(self) -> Question:
        title = self._title(gettext("Resume the partition “%(partition)s” of %(subscriber)s?"))
        return Question(title, gettext("Its waiting deliveries can start again."), gettext("Yes, resume"))

    def run(self, choice: Choice) -> None:
        self._set_paused(False)

    def answer(self) -> str:
        done = gettext("A partition of %s is resumed.")
        unchanged = gettext("That partition of %s was not paused or held.")
        return (done if self.record.changed else unchanged) % self.target

    def subscribers_with_work(self) -> Iterable[str]:
        return [self.target]


class LimitsForm(forms.Form):
    concurrency = forms.IntegerField(
        label=_("Concurrency"), required=False, min_value=1, help_text=_("The most calls at once.")
    )
    rate = forms.CharField(
        label=_("Rate"), required=False, empty_value=None, help_text=_("Such as 100/minute or 5/10 seconds.")
    )

    def clean_concurrency(self) -> object:
        return _checked(self.cleaned_data["concurrency"], OMITTED)["own_concurrency"]

    def clean_rate(self) -> object:
        return _checked(OMITTED, self.cleaned_data["rate"])["own_rate"]


class LimitPartition(_OnPartition):
    name, label = "limit_partition", _("Limit a partition")
    _overrides: Overrides | None = None

    def needs_question(self) -> bool:
        return True

    def question(self) -> Question:
        return Question(
            self._title(gettext("Limits of the partition “%(partition)s” of %(subscriber)s")),
            gettext(
                "These replace the limits that the code declares. Leave a field empty to use the declared "
                "limit."
            ),
            gettext("Save"),
        )

    def form(self, data: Any) -> forms.Form:
        state = load_states(self.db, self._names, [self.partition.key]).get(self.partition.key)
        initial = {"concurrency": state.own_concurrency, "rate": state.own_rate} if state else {}
        return LimitsForm(data, initial=initial)

    def take_answers(self, answers: dict[str, Any]) -> dict[str, Any]:
        self._overrides = read_overrides(**answers)
        return {}

    def run(self, choice: Choice) -> None:
        finish(self.db, self.record, self._override)

    def answer(self) -> str:
        done = gettext("A partition of %s has new limits.")
        unchanged = gettext("That partition of %s had these limits already.")
        return (done if self.record.changed else unchanged) % self.target

    def _override(self) -> int:
        if self._overrides is None:
            raise DomainEventsError(gettext("The limits were not saved. Please set them again."))
        return int(override_limits(self.db, self._names, self.partition, self._overrides))


def _checked(concurrency: object, rate: object) -> Overrides:
    try:
        return read_overrides(concurrency, rate)
    except InvalidLimit as error:
        raise forms.ValidationError(str(error)) from None
