"""One delivery's page: what happened to it, what it waits for, and what can be done about it."""

from collections.abc import Iterator
from operator import itemgetter
from typing import Any

from django.http import HttpRequest
from django.utils.translation import gettext

from django_domain_events.admin import held_back
from django_domain_events.admin.actions.history import actions_on, steps_of
from django_domain_events.admin.base import DISCARD, RETRY, VIEW_EVENTS, allowed
from django_domain_events.admin.buttons import Button, one_row, permitted
from django_domain_events.admin.links import Links, cause_filters, target_filters, tenant_filter
from django_domain_events.admin.payloads import payload
from django_domain_events.backends import database
from django_domain_events.models.delivery import (
    DONE,
    FAILING,
    WAITING,
    Delivery,
    FailedAttempt,
    OnFailure,
    Status,
)
from django_domain_events.operations.obstacles import partition_obstacles
from django_domain_events.operations.partition_names import has_targets
from django_domain_events.operations.reach import reachable_events, reaches_whole_system
from django_domain_events.queue.counts import Count
from django_domain_events.queue.partitions.ids import partition_text
from django_domain_events.templatetags.domain_events_admin import is_leased, shown_status

_MOST_COUNTED = 100_000


def delivery_page(request: HttpRequest, links: Links, delivery: Delivery) -> dict[str, Any]:
    event = delivery.event
    may_see_event = allowed(request, VIEW_EVENTS)
    attempts = list(delivery.failed_attempts.using(database().alias))
    actions = list(actions_on(delivery))
    # `last_error` is the last attempt's error or the last action's reason, unless code gave another reason.
    # An error of the `on_failure` function comes after the handler's.
    last_attempts = attempts[-2:] if delivery._on_failure is OnFailure.DECLINED else attempts[-1:]
    shown_in_steps = [one.error for one in last_attempts] + [one.reason for one in actions[-1:]]
    has_own_reason = delivery.status != Status.SUCCEEDED and delivery.last_error not in shown_in_steps
    ahead = held_back.ahead_of(delivery)
    partition = partition_text(delivery.partition_key, delivery.partition_label, event.tenant)
    of_tenant = {"partition_tenant": event.tenant} if delivery.target and event.tenant else {}
    has_cause = delivery.status in FAILING and delivery.failed_at
    return {
        "title": gettext("Delivery #%s") % delivery.pk,
        "event": event,
        "payload": payload(event) if may_see_event else None,
        "steps": sorted([*_attempt_steps(attempts), *steps_of(delivery, actions)], key=itemgetter("at")),
        "checkpoint": delivery._checkpoint_text if delivery.status != Status.SUCCEEDED else "",
        "outcome": _outcome(delivery),
        "reason": delivery.last_error if has_own_reason else "",
        "next_try": delivery._due_time if delivery.status in WAITING else None,
        "notes": [*_notes(delivery), *partition_obstacles(delivery)],
        "ahead": ahead,
        "ahead_buttons": permitted(request, *_ahead_buttons(links, ahead)) if ahead else [],
        "behind": Count.up_to(_MOST_COUNTED, held_back.behind(delivery)[: _MOST_COUNTED + 1].count()),
        "buttons": permitted(request, *_buttons(links, delivery, is_held_back=bool(ahead))),
        "behind_url": links.deliveries(behind=delivery.pk),
        "event_url": links.event(event.pk) if may_see_event else None,
        "failure_event_url": _failure_event_url(links, delivery) if may_see_event else None,
        "subscriber_url": links.deliveries(subscriber=delivery.subscriber),
        "subject_url": links.deliveries(q=event.subject, **tenant_filter(event.tenant)),
        "tenant_url": links.deliveries(**tenant_filter(event.tenant)),
        "target_url": links.deliveries(**target_filters(delivery.target, event.tenant)),
        "partition": partition,
        "partition_url": reaches_whole_system()
        and links.to("partitions", subscriber=delivery.subscriber, partition=partition or "", **of_tenant),
        "cause_url": links.deliveries(**cause_filters(delivery)) if has_cause else None,
    }


def _attempt_steps(attempts: list[FailedAttempt]) -> Iterator[dict[str, Any]]:
    """Each stored attempt, with the number of attempts just before it that were not kept."""
    previous = 0
    for attempt in attempts:
        left_out, is_last = max(attempt.number - previous - 1, 0), attempt is attempts[-1]
        step = {"at": attempt.failed_at, "attempt": attempt, "left_out": left_out, "is_last": is_last}
        yield step | {"is_of_function": attempt.error.startswith(FailedAttempt.OF_FUNCTION)}
        previous = attempt.number


def _outcome(delivery: Delivery) -> str:
    if delivery.status == Status.PENDING and delivery.steps:
        return gettext("Next step")
    if delivery.status in WAITING:
        return gettext("Next try") if delivery.attempts else gettext("First try")
    if delivery.status == Status.FAILED:
        return gettext("Failed for good")
    _tone, label = shown_status(delivery)
    return label


def _notes(delivery: Delivery) -> Iterator[str]:
    if not delivery.target_key and has_targets(delivery.subscriber):
        yield gettext("This delivery finds the event's targets. Each of those has a delivery of its own.")
    if delivery._on_failure is OnFailure.DUE:
        yield gettext("It has failed for good. Its on_failure function runs next, and not its handler.")
    elif delivery._on_failure is OnFailure.DECLINED:
        yield gettext("Its on_failure function gave no event, so it stays failed.")
    elif delivery._on_failure is OnFailure.PUBLISHED:
        yield (
            gettext(
                "Its on_failure function has published an event, so its work may have been undone. "
                "To run it all the same: manage.py domain_events retry %s --force"
            )
            % delivery.pk
        )
    if delivery.status == Status.RUNNING and delivery.discard_requested:
        if is_leased(delivery):
            yield gettext("It was discarded while running. It may finish, but will not be retried.")
        else:
            yield gettext(
                "This delivery was discarded while running, and then its handler was interrupted. It "
                "becomes discarded when a manager next takes it, or when you discard it again."
            )


def _failure_event_url(links: Links, delivery: Delivery) -> str | None:
    """The event was published in the transaction that ended the delivery, so it is the last before that."""
    if delivery._on_failure is not OnFailure.PUBLISHED or delivery.target:
        return None
    caused = reachable_events().filter(causation_id=delivery.event.uuid, published_by=delivery.subscriber)
    id = (
        caused.filter(published_at__lte=delivery.finished_at)
        .order_by("id")
        .values_list("id", flat=True)
        .last()
    )
    return links.event(id) if id else None


def _buttons(links: Links, delivery: Delivery, is_held_back: bool) -> Iterator[Button]:
    row = one_row(delivery.pk)
    if delivery.status in FAILING:
        yield Button(gettext("Retry now"), RETRY, links.to("retry"), row, "primary")
    is_final = delivery.event.erased_at or delivery._on_failure is OnFailure.PUBLISHED
    if delivery.status == Status.DISCARDED and not is_final:
        yield Button(gettext("Reopen…"), RETRY, links.to("reopen"), row)
    if _can_be_discarded(delivery):
        label = gettext("Discard only this one") if is_held_back else gettext("Discard")
        yield Button(label, DISCARD, links.to("discard"), row, "plain" if is_held_back else "careful")


def _ahead_buttons(links: Links, ahead: Delivery) -> Iterator[Button]:
    """What would let a held-back delivery go ahead."""
    row = one_row(ahead.pk)
    if ahead.status in FAILING:
        yield Button(gettext("Retry #%s now") % ahead.pk, RETRY, links.to("retry"), row, "primary")
    if _can_be_discarded(ahead):
        yield Button(gettext("Discard #%s") % ahead.pk, DISCARD, links.to("discard"), row, "careful")


def _can_be_discarded(delivery: Delivery) -> bool:
    return delivery.status not in DONE and not (delivery.discard_requested and is_leased(delivery))
