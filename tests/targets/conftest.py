import pytest

from django_domain_events import subscribe
from django_domain_events.testing import override_subscribers


@pytest.fixture
def notified(db):
    """Subscribes to "job", by default for the targets in the event's "to". Returns the calls' contexts."""

    def notified(act=None, *, name="job", targets=lambda data: data["to"], **options):
        calls = []

        def handle(data, context):
            calls.append(context)
            if act:
                act(data, context)

        subscribe("job", name=name, targets=targets, **options)(handle)
        return calls

    with override_subscribers():
        yield notified


@pytest.fixture
def small_pages(monkeypatch):
    monkeypatch.setattr("django_domain_events.handling.expansion.spool.PAGE_SIZE", 2)
