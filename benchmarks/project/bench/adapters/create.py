"""No queue at all: a publish is one `Model.objects.create()`, and nothing handles it."""

from bench.models import Note
from bench.work import TEXT


def publish(number):
    Note.objects.create(number=number, text=TEXT)


def workers():
    return []


def stored():
    return Note.objects.count()
