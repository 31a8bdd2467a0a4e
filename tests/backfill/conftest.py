from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from django_domain_events import subscribe
from django_domain_events.testing import override_subscribers


@pytest.fixture
def code(db):
    """Stands for the versions of a project. `seen` collects the (n, replayed) of each call of "view"."""
    stack, seen, contexts = ExitStack(), [], []

    def handle(data, context):
        seen.append((data["n"] if isinstance(data, dict) else data.n, context.replayed))
        contexts.append(context)

    def without_it():
        stack.close()
        stack.enter_context(override_subscribers())

    def with_it(*events, name="view", **options):
        without_it()
        subscribe(*(events or ["job"]), name=name, **options)(handle)

    with stack:
        without_it()
        yield SimpleNamespace(with_it=with_it, without_it=without_it, seen=seen, contexts=contexts)


@pytest.fixture
def small_pages(monkeypatch):
    for module in ("pages", "pacing"):
        monkeypatch.setattr(f"django_domain_events.queue.backfill.{module}.PAGE_SIZE", 2)
    monkeypatch.setattr("django_domain_events.queue.backfill.pages._MOST_READ", 3)
