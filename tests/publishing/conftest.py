import pytest

from django_domain_events import subscribe
from django_domain_events.testing import override_subscribers
from tests.publishing.tenancies import Plain


@pytest.fixture(autouse=True)
def _scratch_registry():
    with override_subscribers():
        yield


@pytest.fixture
def listen():
    """Subscribes a handler, and returns the list of what it gets. `.contexts` has the second arguments."""

    class Received(list):
        pass

    def listen(*events, name="listener", **options):
        received = Received()
        received.contexts = []

        @subscribe(*(events or ["job"]), name=name, **options)
        def handler(payload, context):
            received.append(payload)
            received.contexts.append(context)

        return received

    return listen


@pytest.fixture
def activate(settings):
    """Sets TENANCY, and returns the context manager by which a project activates a tenant."""
    settings.DOMAIN_EVENTS = {"TENANCY": "tests.publishing.tenancies.Plain"}
    return Plain().activate
