"""Pause and resume a subscriber. Their buttons name what they change."""

from collections.abc import Iterable

from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events import operations
from django_domain_events.admin.actions.base import Action, Question
from django_domain_events.admin.actions.choice import Choice
from django_domain_events.admin.base import PAUSE
from django_domain_events.operations.action_records import finish
from django_domain_events.operations.selection import subscriber_names


class _OnSubscriber(Action):
    permission = PAUSE

    def choose(self, choice: Choice) -> None:
        self.record.target = subscriber_names(self.db, choice.get("subscriber"))[0]

    def needs_question(self) -> bool:
        return False


class Pause(_OnSubscriber):
    name, label = "pause", _("Pause")

    def question(self) -> Question:
        explanation = gettext("Its deliveries wait until you resume it.")
        return Question(gettext("Pause %s?") % self.target, explanation, gettext("Yes, pause"))

    def run(self, choice: Choice) -> None:
        finish(self.db, self.record, lambda: operations.pause(self.target))

    def answer(self) -> str:
        done = gettext("The subscriber %s is paused. Its deliveries wait until you resume it.")
        unchanged = gettext("The subscriber %s was paused already.")
        return (done if self.record.changed else unchanged) % self.target


class Resume(_OnSubscriber):
    name, label = "resume", _("Resume")

    def question(self) -> Question:
        explanation = gettext("Its waiting deliveries can start again.")
        return Question(gettext("Resume %s?") % self.target, explanation, gettext("Yes, resume"))

    def run(self, choice: Choice) -> None:
        finish(self.db, self.record, lambda: operations.resume(self.target))

    def answer(self) -> str:
        done = gettext("The subscriber %s is resumed.")
        unchanged = gettext("The subscriber %s was not paused.")
        return (done if self.record.changed else unchanged) % self.target

    def subscribers_with_work(self) -> Iterable[str]:
        return [self.target]
