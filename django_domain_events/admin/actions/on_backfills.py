"""Forgets a backfill that the code no longer has."""

from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin.actions.base import Action, Question
from django_domain_events.admin.actions.choice import Choice
from django_domain_events.admin.base import DISCARD
from django_domain_events.operations.action_records import finish
from django_domain_events.operations.backfills import forget_backfill
from django_domain_events.operations.selection import subscriber_names


class ForgetBackfill(Action):
    # Like a discard, it gives up work for good.
    name, label, permission = "forget_backfill", _("Forget"), DISCARD

    def choose(self, choice: Choice) -> None:
        self.record.target = subscriber_names(self.db, choice.get("subscriber"))[0]

    def question(self) -> Question:
        explanation = gettext(
            "This code no longer backfills some event names. Their events are still kept, in case the "
            "old code comes back. If you forget the backfill, those events can be purged."
        )
        title = gettext("Forget the backfill of %s?") % self.target
        return Question(title, explanation, gettext("Yes, forget"), "careful")

    def run(self, choice: Choice) -> None:
        finish(self.db, self.record, lambda: forget_backfill(self.db, self.target))

    def answer(self) -> str:
        done = gettext("The backfill of %s is forgotten.")
        unchanged = gettext("The backfill of %s had nothing to forget.")
        return (done if self.record.changed else unchanged) % self.target
