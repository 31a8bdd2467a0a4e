from types import SimpleNamespace

import pytest

from django_domain_events import CircuitBreaker, RetryPolicy, subscribe
from django_domain_events.signals import breaker_closed, breaker_opened
from django_domain_events.testing import override_subscribers


class Partner:
    """What the subscriber "job" calls. `error` gives what to raise for an event's data and context."""

    def __init__(self):
        self.calls, self.error = [], lambda data, context: ConnectionError("down")

    def subscribe(self, **options):
        options.setdefault("retry", RetryPolicy.fixed("1 minute", jitter=0))
        if "partition" not in options:
            options.setdefault("breaker", CircuitBreaker(3, "30 minutes"))
        handler = self._handle_batch if options.get("batch") else self._handle
        subscribe("job", name="job", **options)(lambda data, context: handler(data, context))

    def recover(self):
        self.error = lambda data, context: None

    def _handle(self, data, context):
        self.calls.append(SimpleNamespace(n=data.get("n"), tenant=context.tenant, size=1))
        if error := self.error(data, context):
            raise error

    def _handle_batch(self, events, contexts):
        self.calls.append(SimpleNamespace(size=len(events)))
        for error in filter(None, map(self.error, events, contexts)):
            raise error


@pytest.fixture
def partner(db):
    with override_subscribers():
        yield Partner()


@pytest.fixture
def changes():
    """Each signal so far, as "opened" or the reason for closing, and its partition or "all"."""
    sent = []

    def receive(subscriber, partition, whole_subscriber, reason="opened", **_):
        sent.append((reason, "all" if whole_subscriber else partition))

    for signal in (breaker_opened, breaker_closed):
        signal.connect(receive)
    yield sent
    for signal in (breaker_opened, breaker_closed):
        signal.disconnect(receive)
