"""Each handler leaves a note in whichever schema is active. Importing this needs no django-tenants."""

from django.db import connection, transaction

from django_domain_events import publish
from tests.testapp.models import Note


def _text(data, context):
    # Only the real row has a primary key.
    assert connection.tenant.pk
    assert connection.schema_name == context.tenant
    return f"{context.subscriber} for {data['for']}"


def plain(data, context):
    Note.objects.create(text=_text(data, context))


def atomic(data, context):
    plain(data, context)
    publish("noted", data)
    transaction.on_commit(lambda: Note.objects.create(text=f"after {_text(data, context)}"))


async def awaiting(data, context):
    await Note.objects.acreate(text=_text(data, context))


def batch(events, contexts):
    Note.objects.bulk_create(Note(text=_text(*pair)) for pair in zip(events, contexts, strict=True))


def for_no_tenant(data):
    assert connection.schema_name == "public"
