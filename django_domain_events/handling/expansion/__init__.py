"""Runs a subscriber's `targets` function, and adds a delivery for each target.

The function runs to its end first, and only then is anything written. So one bad target adds no delivery,
the timeout is for the project's code alone, and no cursor of the project's is open during a write.
"""

import operator
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any

from django.db import transaction

from django_domain_events import activation
from django_domain_events.conf import get_settings
from django_domain_events.handling import activating
from django_domain_events.handling.attempt import Attempt, AttemptAborted
from django_domain_events.handling.expansion.finding import find_targets
from django_domain_events.handling.expansion.pages import add_page
from django_domain_events.handling.expansion.spool import Spool


def expand(
    attempt: Attempt, payload: Any, write: Callable[[Callable[[], bool]], bool] = operator.call
) -> None:
    """Takes the handler's place in an attempt. Running it again adds only the targets that are missing."""
    claim, [expansion] = attempt.claim, attempt.deliveries
    with closing(Spool()) as spool:
        with _as_a_handler(attempt):
            spool.write(find_targets(claim.policy, payload, expansion))
        earlier = 0
        for page in spool.pages():
            if attempt.hung_at is not None:
                # The function has caught its timeout, or is in a thread that nothing could interrupt.
                return
            with attempt.timer.paused(get_settings().max_timeout):
                if not write(partial(add_page, claim, expansion, page, earlier)):
                    raise AttemptAborted
            earlier += len(page)


@contextmanager
def _as_a_handler(attempt: Attempt) -> Iterator[None]:
    with ExitStack() as stack:
        if attempt.subscriber.atomic:
            # A tenancy that uses SET LOCAL would have no effect outside a transaction.
            db = attempt.claim.db
            stack.enter_context(db.turn_to_write(attempt.subscriber.name, attempt.timer.give_back))
            stack.enter_context(transaction.atomic(db.alias))
        if activation.is_configured():
            stack.enter_context(activating.around_handler(attempt))
        yield
