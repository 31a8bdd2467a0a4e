import pytest

from django_domain_events.declarations.discovery import scratch_registry
from django_domain_events.signals import delivery_failed
from tests.support.local_worker import LocalWorker


@pytest.fixture
def scratch(db, tmp_path, monkeypatch):
    """In a test's transaction, as a project's own tests run."""
    monkeypatch.setenv("TEST_FOLDER", str(tmp_path))
    with scratch_registry():
        yield


@pytest.fixture
def announced():
    """What `delivery_failed` has sent."""
    sent = []

    def receive(context, outcome, error, **_):
        sent.append((outcome, type(error), context.attempt))

    delivery_failed.connect(receive)
    yield sent
    delivery_failed.disconnect(receive)


@pytest.fixture
def worker(project):
    worker = LocalWorker()
    yield worker
    worker.close()
