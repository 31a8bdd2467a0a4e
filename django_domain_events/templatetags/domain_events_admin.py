"""How the admin's pages write times, numbers and statuses.

Django imports this module in every project, so it must not need the admin.
"""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from django import template
from django.utils import formats, timezone
from django.utils.html import format_html, format_html_join
from django.utils.safestring import mark_safe
from django.utils.timesince import timesince
from django.utils.translation import gettext, ngettext

from django_domain_events import clocks
from django_domain_events.models.delivery import Delivery, OnFailure, Status
from django_domain_events.queue.counts import Count
from django_domain_events.text import as_label
from django_domain_events.timezones import as_utc

register = template.Library()

#: What `shown_status` reads, for a query that loads no more.
SHOWN_STATUS_FIELDS = ("status", "sends", "token", "due_at", "failed_at", "finished_at", "on_failure_state")

_EPOCH = datetime(2001, 1, 1, tzinfo=UTC)


@register.filter
def number(value: float | Count) -> str:
    if isinstance(value, Count):
        return number(value.value) + ("+" if value.capped else "")
    return formats.number_format(value, decimal_pos=0, force_grouping=True)


@register.filter
def duration(seconds: float | None) -> str:
    """A measured time, to about two figures."""
    if seconds is None:
        return "\N{EN DASH}"
    if seconds >= 120:
        return timesince(_EPOCH, _EPOCH + timedelta(seconds=seconds), depth=1)
    unit, amount = (
        (gettext("%s\xa0ms"), max(seconds, 0) * 1000) if seconds < 1 else (gettext("%s\xa0s"), seconds)
    )
    return unit % formats.number_format(round(amount, 1 if 0 < amount < 10 else None))


@register.filter
def age(moment: datetime) -> str:
    """How far a moment is from now, in either direction."""
    seconds = round(abs((clocks.now() - as_utc(moment)).total_seconds()))
    if seconds < 60:
        return ngettext("%d\xa0second", "%d\xa0seconds", seconds) % seconds
    return timesince(_EPOCH, _EPOCH + timedelta(seconds=seconds), depth=1)


@register.filter
def exactly(moment: datetime) -> str:
    return formats.date_format(timezone.localtime(as_utc(moment)), "Y-m-d H:i:s T")


@register.filter
def relative(moment: datetime | None) -> str:
    """Such as "5 minutes ago", with the exact time on hover."""
    if moment is None:
        return "\N{EN DASH}"
    moment = as_utc(moment)
    words = gettext("in %s") if moment > clocks.now() else gettext("%s ago")
    return format_html(
        '<time datetime="{}" title="{}">{}</time>', moment.isoformat(), exactly(moment), words % age(moment)
    )


@register.filter
def wrappable(name: str) -> str:
    """A dotted name that wraps between its words where room is short."""
    return format_html_join(mark_safe("<wbr>"), "{}", ((word,) for word in re.split(r"(?<=[._])", name)))


@register.filter
def user_text(text: str) -> str:
    """A tenant, a target or a partition, isolated so that it cannot reorder the words around it."""
    return format_html('<bdi dir="ltr">{}</bdi>', as_label(text))


def shown_status(delivery: Delivery) -> tuple[str, str]:
    """A tone and a label: the status's own, or more exact ones where the status alone would mislead."""
    if delivery.status == Status.RUNNING and delivery.sends:
        return Status.RUNNING, gettext("Enqueued")
    if delivery.status == Status.RUNNING and not is_leased(delivery):
        return Status.PENDING, gettext("Interrupted")
    if delivery.status == Status.RETRYING and not delivery.failed_at:
        return Status.PENDING, gettext("Postponed")
    if delivery._on_failure in (OnFailure.DISCARDED, OnFailure.PUBLISHED):
        return Status.DISCARDED, gettext("Discarded on failure")
    return delivery.status, str(Status(delivery.status).label)


@register.filter
def badge(delivery: Delivery) -> str:
    return format_html('<span class="de-badge de-{}">{}</span>', *shown_status(delivery))


@register.filter
def progress(delivery: Delivery) -> str:
    """How far a delivery's steps have got, unless it has succeeded."""
    if (percent := delivery._percent_done) is not None:
        bar = format_html(
            '<progress max="100" value="{}" aria-label="{}"></progress>', percent, gettext("Progress")
        )
        return format_html('<span class="de-progress">{} {}%</span>', bar, percent)
    if not delivery.steps or delivery.status == Status.SUCCEEDED:
        return ""
    steps = ngettext("%s step done", "%s steps done", delivery.steps) % number(delivery.steps)
    return format_html('<span class="de-progress">{}</span>', steps)


@register.filter
def status_badge(status: str) -> str:
    return format_html('<span class="de-badge de-{}">{}</span>', status, Status(status).label)


@register.filter
def next_or_last(delivery: Delivery) -> str:
    """When the delivery finished, or else when it is next due."""
    if delivery.finished_at:
        return relative(delivery.finished_at)
    if is_leased(delivery):
        return gettext("now")
    if (due := delivery._due_time) is None:
        return gettext("held back")
    return format_html(gettext("due {when}"), when=relative(due))


@register.filter
def not_among(sentences: Iterable[str], messages: Iterable[object]) -> list[str]:
    """An action's message may already say what a notice on the next page would."""
    told = " ".join(map(str, messages))
    return [sentence for sentence in sentences if sentence not in told]


def is_leased(delivery: Delivery) -> bool:
    """False once the lease has expired, as after a crash. The status stays "running" until the next claim."""
    return bool(delivery.token is not None and delivery.due_at and as_utc(delivery.due_at) > clocks.now())
