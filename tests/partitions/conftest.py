import pytest

from django_domain_events import subscribe
from django_domain_events.testing import override_subscribers


@pytest.fixture
def recorded(db):
    """Subscribes to "job", and returns the list to which each call adds its contexts."""

    def recorded(act=None, *, name="job", **options):
        calls = []

        def handle(data, context):
            calls.append(context)
            if act:
                act(data, context)

        subscribe("job", name=name, **options)(handle)
        return calls

    with override_subscribers():
        yield recorded
