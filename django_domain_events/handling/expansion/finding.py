"""The part of an expansion that runs the project's code."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from django.db import Error as DatabaseFault

from django_domain_events.queue import plan
from django_domain_events.queue.envelopes import EventRow, envelope_of
from django_domain_events.queue.policy import DeliveryPolicy


class Found(NamedTuple):
    target: str
    #: The value of the subscriber's key option for this target.
    key: str | None = None
    #: The key function raised. The target's own delivery calls it again, and fails alone.
    unrouted: bool = False


def find_targets(policy: DeliveryPolicy, payload: Any, event: EventRow) -> Iterator[Found]:
    """Raises what the `targets` function raises, and InvalidEvent for a bad result."""
    subscriber, shared = policy.subscriber, None
    for target in subscriber.targets_of(payload, partial(envelope_of, event)):
        if subscriber.key_requires_envelope:
            yield _with_key(policy, payload, event, target)
        else:
            # Without the envelope, the key cannot depend on the target.
            shared = shared or _with_key(policy, payload, event, target)
            yield Found(target, shared.key, shared.unrouted)


def _with_key(policy: DeliveryPolicy, payload: Any, event: EventRow, target: str) -> Found:
    try:
        return Found(target, plan.take_key(policy, payload, event, target))
    except DatabaseFault:
        raise
    except Exception:
        return Found(target, unrouted=True)
