"""What users may rely on is listed in public_surface.txt. A released line can never change or go.

After adding to it on purpose: UPDATE_PUBLIC_SURFACE=1 pytest tests/compatibility/test_public_surface.py
"""

import argparse
import dataclasses
import inspect
import os
import re
from importlib import import_module
from pathlib import Path

from django.contrib.auth import get_permission_codename
from django.core.management import BaseCommand, load_command_class
from django.db.models import Model, QuerySet
from django.dispatch import Signal
from django.template import engines

from django_domain_events import pytest_plugin, signals
from django_domain_events.conf import Settings
from django_domain_events.declarations.subscribers.options import _READERS as SUBSCRIBE_OPTIONS
from django_domain_events.models import Delivery, Event
from django_domain_events.models.delivery import FailedAttempt

PACKAGE = "django_domain_events"
PINNED = Path(__file__).with_name("public_surface.txt")
MODULES = [
    "",
    ".admin",
    ".contrib.cloudevents",
    ".contrib.opentelemetry",
    ".contrib.prometheus",
    ".contrib.tenants",
    ".contrib.webhooks",
    ".contrib.webhooks.inbound",
    ".contrib.webhooks.testing",
    ".extending",
    ".middleware",
    ".models",
    ".operations",
    ".propagators",
    ".sources",
    ".testing",
]
# Only the app calls these.
INTERNAL = {
    "CapturedEvents.__init__",
    "DeliveryContext.__init__",
    "MetricsView.dispatch",
    "SchemaTenancy.__init__",
    "TenantField.get_default",
    "TenantField.pre_save",
    "TenantField.to_python",
}
# The models' other fields are the app's own.
FIELDS = {
    Event: "uuid name version data metadata subject correlation_id causation_id published_at erased_at"
    " deliveries",
    Delivery: "event subscriber status attempts due_at finished_at last_error failed_attempts",
}
# Public too, though no module exports them.
EXTRAS = [
    (Event, "created"),
    (Delivery, "Status"),
    (Delivery, "redacted_error"),
    *((FailedAttempt, name) for name in ("number", "failed_at", "seconds", "error", "traceback")),
    (pytest_plugin, "events"),
]


def signature(function):
    """Names, kinds and defaults: what a call depends on."""
    plain = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
    ]
    return re.sub(r"<[^=]*?>(?=[,)])", "...", str(inspect.Signature(plain)))


def exports(modules=MODULES, fields=FIELDS):
    for module in (import_module(PACKAGE + name) for name in modules):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(value):
                yield path + signature(value)
            elif issubclass(value, Model):
                yield from model_members(value, path, fields[value])
            else:
                yield from class_members(value, path)


def class_members(cls, path):
    yield f"class {path}({', '.join(base.__name__ for base in cls.__bases__)})"
    for name in vars(cls):
        looks_public = not name.startswith("_") or name in ("__init__", "__init_subclass__")
        if looks_public and f"{cls.__name__}.{name}" not in INTERNAL:
            member = getattr(cls, name)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            yield f"{path}.{name}{signature(member) if is_method else ''}"


def model_members(model, path, fields):
    options = model._meta
    yield f"model {path} in {options.db_table}"
    yield from (f"{path}.{options.get_field(name).name}" for name in fields.split())
    queryset = type(model.objects.all())
    for name in () if queryset is QuerySet else vars(queryset):
        if not name.startswith("_"):
            yield f"{path}.objects.{name}{signature(getattr(queryset, name))}"
    codenames = [get_permission_codename(action, options) for action in options.default_permissions]
    for codename in [*codenames, *dict(options.permissions)]:
        yield f"permission {options.app_label}.{codename}"


def command_lines(parser, words):
    djangos = BaseCommand().create_parser("", "")._option_string_actions
    yield f"command {words}"
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                yield from command_lines(subparser, f"{words} {name}")
        else:
            yield from (f"command {words} {flag}" for flag in action.option_strings if flag not in djangos)


def surface():
    yield from exports()
    yield from (f"{owner.__name__}.{name}" for owner, name in EXTRAS if hasattr(owner, name))
    yield from (f"status {status}" for status in Delivery.Status.values)
    yield from (f"signal {name}" for name, value in vars(signals).items() if isinstance(value, Signal))
    yield from (f"setting {field.name.upper()}" for field in dataclasses.fields(Settings))
    yield from (f"subscribe option {name}" for name in SUBSCRIBE_OPTIONS)
    for name, tag in engines["django"].engine.template_libraries["domain_events"].tags.items():
        yield f"template tag domain_events.{name}{signature(tag)}"
    for name in ("domain_events", "run_event_manager"):
        yield from command_lines(load_command_class(PACKAGE, name).create_parser("manage.py", name), name)


def test_the_public_surface_is_the_pinned_one():
    assert_is_pinned(set(surface()), PINNED)


def assert_is_pinned(found, file):
    if os.environ.get("UPDATE_PUBLIC_SURFACE"):
        file.write_text("".join(f"{line}\n" for line in sorted(found)))
    pinned = set(file.read_text().splitlines())

    assert sorted(pinned - found) == [], f"Users' code may rely on these.\n{__doc__}"
    assert sorted(found - pinned) == [], f"These would be public for ever.\n{__doc__}"
