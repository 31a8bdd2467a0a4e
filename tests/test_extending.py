import pytest
from django.core.exceptions import ImproperlyConfigured

from django_domain_events import operations, publish
from django_domain_events.contrib.webhooks import expose
from django_domain_events.extending import extend_subscriber
from django_domain_events.models import Event
from django_domain_events.signals import events_removed
from django_domain_events.testing import drain, override_subscribers


def handler(data): ...


def test_a_subscriber_is_extended_only_with_the_same_options():
    with override_subscribers():
        extend_subscriber(handler, "a", name="one")
        with pytest.raises(ImproperlyConfigured, match="same options"):
            extend_subscriber(handler, "b", name="another")


def test_a_subscriber_cannot_be_extended_after_start_up():
    with pytest.raises(ImproperlyConfigured, match="after start-up"):
        extend_subscriber(handler, "a", name="late")


def test_a_receiver_that_raises_keeps_events_from_being_removed(transactional_db, monkeypatch):
    def refuse(event_uuids, using, **kwargs):
        raise RuntimeError(f"{event_uuids} in {using}")

    monkeypatch.setattr(events_removed, "receivers", [])
    events_removed.connect(refuse)
    event = publish("job", {"n": 1})
    for remove in (lambda: operations.erase(event), lambda: drain(advance="1 year") or operations.purge()):
        with pytest.raises(RuntimeError, match=f"{event.uuid}.* in default"), override_subscribers():
            remove()

    assert Event.objects.get().data == {"n": 1}


def test_exposing_an_event_needs_the_app_of_webhooks():
    with pytest.raises(ImproperlyConfigured, match="INSTALLED_APPS"):
        expose("job")
