"""Tasks for the tests. Only Django 6 can import this."""

import asyncio
import os

from asgiref.sync import sync_to_async
from django.tasks import task
from django.utils import translation

from django_domain_events import RetryLater, publish
from tests.publishing import tenancies
from tests.testapp.models import Note


@task
def write(text, *, suffix=""):
    Note.objects.create(text=f"{text}{suffix}")
    return ("wrote", text)


@task
async def write_async(text):
    await Note.objects.acreate(text=text)
    return text


@task
def fail(text):
    Note.objects.create(text=text)
    raise ValueError(f"no {text}")


@task
async def fail_async(text):
    raise ValueError(f"no {text}")


@task(takes_context=True)
def succeed_on_attempt(context, number):
    if context.attempt < number:
        raise ValueError("too early")
    Note.objects.create(text=f"{context.task_result.id} {context.attempt}")


@task
def postpone():
    raise RetryLater("1 hour")


@task
def note_the_context():
    Note.objects.create(text=f"{tenancies.active.get()} in {translation.get_language()}")


@task
async def note_the_context_async():
    await sync_to_async(note_the_context.func)()


@task
def count_down(number):
    if number:
        count_down.enqueue(number - 1)
    else:
        publish("lift_off")


@task
async def hang():
    await asyncio.Event().wait()


@task(takes_context=True)
def crash_at_first(context, marker):
    if not os.path.exists(marker):
        open(marker, "w").close()
        os._exit(1)


def plain(*arguments):
    Note.objects.create(text="a plain function was called")


under_another_name = task(plain)
