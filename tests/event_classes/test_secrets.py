from dataclasses import dataclass
from datetime import date
from io import StringIO
from typing import Annotated, Any

import pytest
from django.core.exceptions import ImproperlyConfigured
from django.core.management import call_command
from django.urls import reverse
from pydantic import AfterValidator, BaseModel, RootModel, Secret, SecretBytes, SecretStr, create_model

from django_domain_events import GiveUp, InvalidEvent, declare_event, publish, subscribe
from django_domain_events.models import Delivery
from django_domain_events.testing import drain
from tests.event_classes.helpers import delivered, refusal

pytestmark = pytest.mark.django_db
VALUE = "open-sesame"


class Invite(BaseModel):
    word: SecretStr


class Birthday(Secret[date]):
    pass


@dataclass
class Envelope:
    word: SecretStr


@pytest.mark.parametrize(
    ("annotation", "value", "stored"),
    [
        (SecretStr | None, VALUE, {"$secret": VALUE}),
        (SecretBytes, b"\xff", {"$secret": "/w=="}),
        (Secret[int], 7, {"$secret": 7}),
        (Birthday, date(2000, 1, 2), {"$secret": "2000-01-02"}),
        (dict[str, list[Invite]], {"a": [{"word": VALUE}]}, {"a": [{"word": {"$secret": VALUE}}]}),
        (Envelope, {"word": VALUE}, {"word": {"$secret": VALUE}}),
        (RootModel[SecretStr], VALUE, {"$secret": VALUE}),
    ],
)
def test_the_value_is_stored_and_never_the_mask(annotation, value, stored):
    sent = create_model("Sample", value=(annotation, ...))(value=value)

    assert delivered(sent) == ({"value": stored}, sent)


def test_a_secret_where_pydantic_would_mask_it_is_refused():
    assert "SecretStr, but would" in refusal(create_model("Sample", value=(Any, ...))(value=SecretStr(VALUE)))


def test_a_validators_message_is_left_out_since_it_may_quote_the_secret():
    def refuse(word):
        raise ValueError(word.get_secret_value())

    cls = create_model("Sample", word=(Annotated[SecretStr, AfterValidator(refuse)], ...))

    assert refusal(cls.model_construct(word=SecretStr(VALUE))).endswith("declaration: value_error.")


def test_people_are_not_shown_it_whatever_redact_says(admin_client, settings):
    settings.DOMAIN_EVENTS = {"REDACT": "nothing"}
    declare_event("sample.invited", event_class=Invite)

    @subscribe(Invite, name="careless")
    def careless(event):
        raise GiveUp(f"could not send {event.word.get_secret_value()}")

    event = publish("sample.invited", {"word": VALUE})
    drain(raise_errors=False)
    delivery, out = Delivery.objects.get(), StringIO()
    call_command("domain_events", "show", str(delivery.pk), stdout=out)
    pages = [
        admin_client.get(reverse(f"admin:domain_events_{row._meta.model_name}_change", args=[row.pk])).text
        for row in (event, delivery)
    ]

    assert VALUE in delivery.last_error
    assert all("could not send" in text for text in (out.getvalue(), pages[1]))
    assert "$secret" in pages[0]
    assert not any(VALUE in text for text in (out.getvalue(), *pages))


@pytest.mark.parametrize("by_name", [False, True])
@pytest.mark.parametrize("cls", [Invite, Envelope, create_model("Many", word=(dict[str, Envelope], ...))])
def test_a_field_that_holds_one_is_refused_as_a_key_or_a_subject(by_name, cls):
    with pytest.raises(ImproperlyConfigured, match="subject uses 'word', which holds a secret"):
        declare_event("sample.invited", event_class=cls, subject="invite:{word}")
    declare_event("sample.invited", event_class=cls)

    with pytest.raises(ImproperlyConfigured, match=r"dedupe_by names .*\.word\. A key cannot be a secret"):
        subscribe("sample.invited" if by_name else cls, name="keyed", dedupe_by="word")(lambda event: None)


@pytest.mark.parametrize(
    ("event", "key"),
    [
        (Invite, lambda event: event.word),
        (Invite, lambda event: event),
        (Invite, lambda event: {"all": {event.word}}),
        (Invite, lambda event: (1, Envelope(event.word))),
        ("sample.*", "word"),
    ],
)
def test_a_key_that_holds_one_fails_since_all_masks_would_be_one_key(event, key):
    declare_event("sample.invited", event_class=Invite)
    subscribe(event, name="keyed", dedupe_by=key)(lambda event: None)

    publish(Invite(word=VALUE))

    assert "A key cannot be a secret" in Delivery.objects.get().last_error


def test_a_subject_may_reach_past_a_secret_but_not_into_one():
    class Guest(Invite):
        id: int = 7

    fine, careless = (create_model(name, guest=(Guest, Guest(word=VALUE))) for name in ("Fine", "Careless"))
    declare_event("sample.fine", event_class=fine, subject="guest:{guest.id}")
    declare_event("sample.careless", event_class=careless, subject="guest:{guest.word}")

    assert publish(fine()).subject == "guest:7"
    with pytest.raises(InvalidEvent, match=r"guest\.word is a secret"):
        publish(careless())
