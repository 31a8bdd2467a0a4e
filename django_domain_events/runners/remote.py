"""Sends each call as a message to Celery or django.tasks. `remote_worker` is the receiving end."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import TypeAlias

from django.db import Error as DatabaseFault

from django_domain_events.backends.base import Backend
from django_domain_events.backends.connection_care.patience import Patience
from django_domain_events.backends.rows import Lease
from django_domain_events.declarations.subscribers.subscriber import Subscriber
from django_domain_events.failures import describe_error
from django_domain_events.handling.completer import Completer
from django_domain_events.handling.reporting import warn_rarely
from django_domain_events.queue.claims import Claim
from django_domain_events.queue.leases import LeaseIssuer, message_lease
from django_domain_events.queue.messages import TaskMessage, resend_soon
from django_domain_events.queue.policy import MOST_REMOTE_CALLS, DeliveryPolicy
from django_domain_events.runners.base import FreedSlot, OnSlotFreed, Runner
from django_domain_events.runners.side_thread import SideThread, StepHung

Send: TypeAlias = Callable[[Subscriber, TaskMessage], None]

# How long nothing is sent after the broker has failed.
_BACK_OFF_SECONDS = 1.0
# Remote workers free slots and keys without telling this process. So for 5 s after a send, poll every 0.1 s.
_BUSY_SECONDS, _BUSY_POLL_SECONDS = 5, 0.1
# Each send that hangs keeps a thread, and one of the 10 connections in Celery's default pool.
_MOST_HANGING_SENDS = 5


class RemoteRunner(Runner):
    """A slot is taken only until its message is sent, which a thread of this runner's own does."""

    concurrent = remote = True

    def __init__(self, name: str, db: Backend, send: Send) -> None:
        super().__init__(MOST_REMOTE_CALLS, LeaseIssuer())
        self._name, self._db, self._send = name, db, send
        self._queue: SimpleQueue[tuple[Subscriber, TaskMessage, Callable[[], None] | None]] = SimpleQueue()
        # `submit` counts the queued messages, and the sending thread those that it is done with.
        self._queued = self._done = 0
        self._submitted_at = self._backing_off_until = -math.inf
        # Brokers' clients wait for ever, by default, on a connection that has gone silent.
        self._sender = SideThread(f"{name} sender", db, Patience())
        self._thread = threading.Thread(target=self._work, name=f"runner-{name}", daemon=True)
        self._thread.start()

    def lease_for(self, policy: DeliveryPolicy, *, may_block_heartbeat: bool = False) -> Lease:
        return message_lease(policy.fingerprint)

    def submit(self, claim: Claim, completer: Completer, on_slot_freed: OnSlotFreed) -> None:
        subscriber, free_slot = claim.subscriber, partial(on_slot_freed, FreedSlot(claim, 0, 0))
        self._queued += len(claim.resends) + len(claim.calls)
        for message in claim.resends:
            self._queue.put((subscriber, message, None))
        for call in claim.calls:
            message = TaskMessage(
                self._db.alias, subscriber.name, claim.lease.token, [row.id for row in call]
            )
            self._queue.put((subscriber, message, free_slot))
            self._submitted_at = time.monotonic()

    def is_responsive(self) -> bool:
        return time.monotonic() >= self._backing_off_until and self._queued - self._done < self.capacity

    def has_work(self) -> bool:
        return self._queued > self._done

    def poll_interval(self) -> float:
        return _BUSY_POLL_SECONDS if time.monotonic() - self._submitted_at < _BUSY_SECONDS else math.inf

    def has_died(self) -> bool:
        return not self._thread.is_alive() or self._sender.count_hanging() >= _MOST_HANGING_SENDS

    def _work(self) -> None:
        while True:
            subscriber, message, free_slot = self._queue.get()
            # After one failure, the messages behind it do not each wait for the broker's timeout.
            if time.monotonic() < self._backing_off_until or not self._try_to_send(subscriber, message):
                self._resend_soon(message)
            self._done += 1
            if free_slot:
                free_slot()

    def _try_to_send(self, subscriber: Subscriber, message: TaskMessage) -> bool:
        try:
            self._sender.call(partial(self._send, subscriber, message))
        except Exception as error:
            self._backing_off_until = time.monotonic() + _BACK_OFF_SECONDS
            summary = describe_error(error).summary
            warn_rarely(f"Cannot send to the runner {self._name!r}. Its deliveries wait.", summary)
            return False
        return True

    def _resend_soon(self, message: TaskMessage) -> None:
        # If this fails, the message is sent again all the same, once its lease is over.
        with suppress(DatabaseFault, StepHung):
            self._sender.call(partial(resend_soon, self._db, message, _BACK_OFF_SECONDS))
