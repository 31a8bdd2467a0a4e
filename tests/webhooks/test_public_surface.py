"""The part of the public surface that needs the app. See tests/compatibility/test_public_surface.py."""

import inspect
from pathlib import Path

from django_domain_events.contrib.webhooks import admin
from django_domain_events.contrib.webhooks.models import Endpoint, Request
from tests.compatibility.test_public_surface import assert_is_pinned, exports, signature

MODULES = [f".contrib.webhooks.{name}" for name in ("events", "models", "validators")]
FIELDS = {
    Endpoint: "id url events tenant secret created_at failing_since disabled_at disabled_reason requests",
    Request: "endpoint sent_at duration event_name event_uuid status answer error",
}


def surface():
    yield from exports(MODULES, FIELDS)
    yield from (f"{admin.__name__}.{name}" for name in admin.__all__)
    for model in FIELDS:
        for name, member in vars(model).items():
            if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, property)):
                yield f"{model.__name__}.{name}{signature(member) if callable(member) else ''}"


def test_the_public_surface_is_the_pinned_one():
    assert_is_pinned(set(surface()), Path(__file__).with_name("public_surface.txt"))
