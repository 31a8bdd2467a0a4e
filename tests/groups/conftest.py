import pytest

from django_domain_events import subscribe
from django_domain_events.declarations.discovery import scratch_registry
from tests.groups.helpers import work


@pytest.fixture
def finished(db):
    """Subscribes "work" to "row". Gives the context of each call for the event "done"."""
    contexts = []
    with scratch_registry():
        subscribe("row", name="work")(work)
        subscribe("done", name="report")(lambda data, context: contexts.append(context))
        yield contexts
