import pytest

from django_domain_events.testing import override_subscribers


@pytest.fixture(autouse=True)
def _scratch_registry():
    with override_subscribers():
        yield
