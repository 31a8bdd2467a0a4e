import pytest
from django.contrib.auth.models import User
from django.test import Client

from django_domain_events import RetryPolicy
from django_domain_events.declarations.discovery import scratch_registry
from tests.admin.helpers import CHANGE, VIEW, staff
from tests.support.project import Project


@pytest.fixture
def local(db, tmp_path, monkeypatch):
    """Like `project` with the subscriber "mail", but in one transaction, so it can start no processes."""
    monkeypatch.setenv("TEST_FOLDER", str(tmp_path))
    with scratch_registry():
        project = Project(tmp_path)
        # No retry may fall due between two pages of a test.
        project.subscribe("mail", retry=RetryPolicy(initial_delay="5 minutes"))
        yield project


@pytest.fixture
def operator(db):
    return staff(*VIEW, *CHANGE)


@pytest.fixture
def visit_as(db, settings):
    """Gives one superuser's client for a tenant, or for none."""
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, "tests.admin.tenants.TenantFromHeader"]
    user = User.objects.create_superuser("root")

    def visit_as(tenant):
        client = Client(headers={"tenant": tenant} if tenant else {})
        client.force_login(user)
        return client

    return visit_as
