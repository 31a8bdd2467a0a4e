from dataclasses import dataclass
from datetime import date
from io import StringIO
from typing import Annotated, Any

import pytest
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


@pytest.mark.parametrize("event", [Invite, "sample.invited"])
def test_it_is_no_key(event):
    declare_event("sample.invited", event_class=Invite)
    subscribe(event, name="keyed", dedupe_by="word")(lambda event: None)

    publish(Invite(word=VALUE))

    assert "A key cannot be a secret" in Delivery.objects.get(status="failed").last_error


def test_it_is_no_subject():
    declare_event("sample.invited", event_class=Invite, subject="invite:{word}")

    with pytest.raises(InvalidEvent, match="word is a secret"):
        publish(Invite(word=VALUE))
