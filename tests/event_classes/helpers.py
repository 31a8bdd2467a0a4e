from itertools import count

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from django_domain_events import InvalidEvent, declare_event, publish, subscribe
from django_domain_events.testing import drain

_numbers = count()


def declared(cls, **options):
    """Declare the class, and return the list into which a subscriber puts its events."""
    name, received = f"sample.number{next(_numbers)}", []
    declare_event(name, event_class=cls, **options)
    subscribe(cls, name=name)(received.append)
    return received


def delivered(instance):
    """The stored data, and what a handler got."""
    received = declared(type(instance))
    event = publish(instance)
    drain()
    return event.data, received.pop()


def refusal(instance):
    declared(type(instance))
    with CaptureQueriesContext(connection) as statements, pytest.raises(InvalidEvent) as raised:
        publish(instance)
    assert not statements
    return str(raised.value)
