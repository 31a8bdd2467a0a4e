"""These tests need the app, and so their own settings: pytest --ds=tests.webhooks.settings tests/webhooks"""

import pytest
from django.apps import apps

from django_domain_events.contrib.webhooks import expose
from django_domain_events.testing import override_subscribers
from tests.webhooks.receiver import Receiver

if not apps.is_installed("django_domain_events.contrib.webhooks"):
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture
def receiver():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture
def project(project):
    apps = ["django_domain_events", "django_domain_events.contrib.webhooks", "tests.testapp"]
    project.settings["INSTALLED_APPS"] = apps
    project.declare(expose, "order.paid")
    project.declare(expose, "user.joined")
    return project


@pytest.fixture
def exposed(db):
    with override_subscribers():
        expose("order.paid")
        expose("order.shipped")
        expose("user.joined")
        yield


@pytest.fixture
def make_endpoint(receiver):
    from django_domain_events.contrib.webhooks.models import Endpoint

    def make_endpoint(path="/", events=("order.*",), **fields):
        return Endpoint.objects.create(url=receiver.url + path, events=list(events), **fields)

    return make_endpoint


@pytest.fixture
def endpoint(exposed, make_endpoint):
    return make_endpoint()
