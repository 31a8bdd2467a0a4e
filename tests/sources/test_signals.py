import pytest
from asgiref.sync import async_to_sync
from django.contrib.sessions.models import Session
from django.db import transaction
from django.dispatch import Signal

from django_domain_events import InvalidEvent, event_tenant, suppress_events
from django_domain_events.sources import publish_on_signal
from tests.sources.helpers import stored
from tests.sources.shop import Customer, Order
from tests.testapp.models import Note

pytestmark = pytest.mark.django_db

approved = Signal()


@pytest.mark.parametrize(
    "send",
    [
        approved.send,
        approved.send_robust,
        async_to_sync(approved.asend),
        async_to_sync(approved.asend_robust),
    ],
    ids=["send", "send_robust", "asend", "asend_robust"],
)
def test_the_function_gets_the_arguments_that_it_names(send):
    order = Order.objects.create()
    publish_on_signal(approved, sender=Order)(lambda by, reason="none": ("named", [by, reason]))
    publish_on_signal(approved, sender=Order)(lambda sender, **kwargs: ("all", sorted(kwargs)))

    with event_tenant("acme"):
        send(Order, instance=order, by="Ann")
        send(Customer, instance=order, by="Bob")
    with suppress_events():
        send(Order, instance=order, by="Cy")

    assert stored("data") == [["Ann", "none"], ["by", "instance", "signal"]]
    assert set(stored("subject", "tenant")) == {(f"sources.order:{order.pk}", "acme")}


@pytest.mark.django_db(databases=["default", "other"])
def test_a_saved_instance_gives_the_subject_and_the_database():
    note = Note.objects.using("other").create()
    publish_on_signal(approved)(lambda: ("approved", {}))

    approved.send(note)
    approved.send(None, using="other")
    approved.send(Note, instance=Note())
    approved.send(None, instance="no model")

    assert stored("subject", using="other") == [f"testapp.note:{note.pk}", None]
    assert stored("subject") == [None, None]


def test_it_warns_once_when_the_sender_has_no_transaction(autocommit, caplog):
    publish_on_signal(approved)(lambda: ("approved", {}))

    with transaction.atomic():
        approved.send(None)
        transaction.set_rollback(True)
    assert (caplog.messages, stored("name")) == ([], [])

    approved.send(None)
    approved.send(None)
    [message] = caplog.messages
    assert "approved was sent outside a transaction" in message
    assert len(stored("name")) == 2


def test_a_robust_sender_gets_the_error_and_keeps_its_transaction_with_none_of_the_list(settings):
    settings.DOMAIN_EVENTS = {"MAX_EVENT_BYTES": 2000}
    # The second fits alone, and is refused only with its metadata, after the first was written.
    publish_on_signal(approved)(lambda: [("small", {}), ("large", "x" * 1997)])

    [(_, error)] = approved.send_robust(None)

    assert isinstance(error, InvalidEvent)
    assert stored("name") == []


def test_an_argument_that_the_signal_lacks_is_named_with_those_it_has():
    publish_on_signal(approved)(lambda page: None)

    with pytest.raises(TypeError, match="takes page, but the arguments of approved are instance, sender"):
        approved.send(None, instance=1)


@pytest.mark.parametrize("key", [None, "", "k" * 255], ids=["missing", "empty", "too long"])
def test_an_instance_whose_key_cannot_be_a_subject_still_publishes(key):
    signal = Signal()
    publish_on_signal(signal)(lambda: ("seen", {}))

    signal.send(Session, instance=Session(pk=key))

    assert stored("name", "subject") == [("seen", None)]
