"""Runs what a gate needs done before it admits anything, on a thread for that subscriber alone.

It is the project's code and may hang. The dispatcher's thread serves every subscriber, so it must not wait.
"""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Callable

from django_domain_events.backends import Backend
from django_domain_events.backends.connection_care.patience import Patience
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.failures import describe_error
from django_domain_events.handling.reporting import warn_rarely
from django_domain_events.queue.gates.base import Preparation
from django_domain_events.runners.side_thread import SideThread
from django_domain_events.text import one_line

_RETRY_SECONDS = 0.25

# Kept between preparations, so that a slow statement that was cut gets more time on the next try.
_patience: defaultdict[Subscriber, Patience] = defaultdict(Patience)


def prepare_in_background(
    db: Backend, subscriber: Subscriber, preparation: Preparation, on_done: Callable[[], None]
) -> None:
    arguments = (db, subscriber, preparation, on_done)
    try:
        threading.Thread(target=_prepare, args=arguments, name="preparer", daemon=True).start()
    except RuntimeError:
        # The system allows no more threads. The next claim asks again.
        on_done()
        raise


def _prepare(
    db: Backend, subscriber: Subscriber, preparation: Preparation, on_done: Callable[[], None]
) -> None:
    message = f"{subscriber.name} starts nothing until its waiting deliveries have their new keys."
    # A second thread would only hang on the same key, so this one is not given up.
    thread = SideThread("preparer", db, _patience[subscriber], gives_up=False)
    slow_at, is_finished = time.monotonic() + subscriber.timeout, False
    try:
        prepared = thread.start(preparation)
        while not thread.wait(prepared):
            if time.monotonic() > slow_at:
                slow_at = math.inf
                warn_rarely(f"{message} That is taking longer than its timeout.")
        is_finished = prepared.result()
    except Exception as error:
        warn_rarely(f"{message} Trying again. {one_line(describe_error(error).summary)}")
    finally:
        thread.close()
        if not is_finished:
            time.sleep(_RETRY_SECONDS)
        on_done()
