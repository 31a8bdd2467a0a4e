from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from zoneinfo import ZoneInfo

import pytest
from django.utils import timezone, translation
from django.utils.functional import SimpleLazyObject

from django_domain_events import InvalidEvent, event_metadata, operations, publish, schedule, subscribe
from django_domain_events.models import Event
from django_domain_events.testing import consume_event, drain, override_subscribers

actor = ContextVar("actor", default=None)


class Actor:
    def capture(self):
        return {"actor": actor.get()}

    @contextmanager
    def restore(self, metadata):
        token = actor.set(metadata.get("actor"))
        try:
            yield
        finally:
            actor.reset(token)


def acting(name):
    return Actor().restore({"actor": name})


@pytest.fixture(autouse=True)
def propagators(settings):
    built_in = [f"django_domain_events.propagators.{name}" for name in ("Language", "TimeZone")]
    settings.DOMAIN_EVENTS = {"PROPAGATORS": [*built_in, f"{__name__}.Actor"]}
    with override_subscribers():
        yield


@pytest.fixture
def calls(db):
    """The context in which each call of a subscriber to "job" ran."""
    calls = []
    subscribe("job", name="work")(lambda data: calls.append(current()))
    return calls


def current():
    return translation.get_language(), timezone.get_current_timezone(), actor.get()


async def current_in_async_code():
    await Event.objects.acount()
    return current()


def defaults():
    return "en-us", timezone.get_default_timezone(), None


@pytest.mark.parametrize("act", [current, current_in_async_code])
def test_a_worker_restores_the_publishers_context_for_that_call_only(worker, act):
    subscriber = worker.subscribe(act)

    with translation.override("de"), timezone.override("Asia/Tokyo"), acting(7):
        assert subscriber() == ("de", ZoneInfo("Asia/Tokyo"), 7)
    assert subscriber() == defaults()


def test_the_test_helpers_capture_and_restore_and_give_the_caller_its_own_context_back(calls):
    with translation.override("de"):
        publish("job")
    with translation.override("fr"):
        drain()
        consume_event("work", "job")
        assert translation.get_language() == "fr"

    assert [language for language, *_ in calls] == ["de", "fr"]


def test_metadata_and_event_metadata_win_over_captured_values(calls):
    with translation.override("de"), acting(7), event_metadata(language="fr", actor=8):
        publish("job", metadata={"actor": 9})
    drain()

    assert calls == [("fr", timezone.get_default_timezone(), 9)]


def test_context_passes_down_a_chain_until_a_handler_changes_it(calls):
    @subscribe("first", name="relay")
    def relay(data):
        publish("job")
        with translation.override("fr"):
            publish("job")

    with acting(7):
        publish("first", metadata={"language": "de"})
    drain()

    assert [(language, who) for language, _, who in calls] == [("de", 7), ("fr", 7)]


def test_values_that_are_missing_or_unknown_give_the_defaults(calls):
    values = ["xx-nowhere", "../../etc/passwd", "/etc/localtime", "Europe", "+99", "", "x" * 5000, 7, ["de"]]
    for value in values:
        publish("job", metadata={"language": value, "timezone": value})
    Event.objects.filter(pk=publish("job").pk).update(metadata={})
    drain()

    assert calls == [defaults()] * (len(values) + 1)


def test_turned_off_translations_and_zones_without_a_usual_name_travel(calls):
    zones = [ZoneInfo("Etc/GMT+5"), timezone.get_fixed_timezone(timedelta(hours=-3, minutes=-30))]
    for zone in zones:
        with translation.override(None), timezone.override(zone):
            publish("job")
    drain()

    assert calls == [(None, zone, None) for zone in zones]


def test_lazy_values_are_read_at_publish(calls):
    with (
        translation.override("de"),
        acting(translation.gettext_lazy("Yes")),
    ):
        publish("job")
    for value in (7, None):
        with acting(SimpleLazyObject(lambda value=value: value)):
            publish("job")
    drain()

    assert [who for *_, who in calls] == ["Ja", 7, None]


def test_a_replay_restores_the_context_for_when(calls):
    for name in ("ann", "bob"):
        with acting(name):
            publish("other", {"by": name})
    subscribe("other", name="picky", when=lambda data: actor.get() == "ann")(lambda data: calls.append(data))

    assert operations.replay(Event.objects.all(), "picky") == 1
    drain()
    assert calls == [{"by": "ann"}]


def test_nothing_is_captured_for_a_schedule(calls):
    schedule("0 * * * *", "job", name="hourly")

    with translation.override("de"), acting(7):
        drain(advance="1 hour")

    assert calls == [defaults()]
    assert Event.objects.get().metadata == {}


def test_a_bad_capture_stops_the_publish(db, monkeypatch):
    with acting(object()), pytest.raises(InvalidEvent, match=r"job: metadata\.actor"):
        publish("job")
    monkeypatch.setattr(Actor, "capture", lambda self: None)
    with pytest.raises(InvalidEvent, match=r"Actor\.capture\(\) must return a dict, not NoneType"):
        publish("job")

    assert not Event.objects.exists()


@pytest.fixture
def batches(db):
    """The actor of each batch of "job", and the numbers of its events."""
    batches = []

    @subscribe("job", name="work", batch=True)
    def work(batch):
        batches.append((actor.get(), [data["n"] for data in batch]))

    return batches


def test_a_batch_holds_only_events_whose_captured_keys_have_equal_values(batches):
    with acting("ann"):
        publish("job", {"n": 1}, metadata={"request": 1})
        publish("job", {"n": 2}, metadata={"actor": "bob"})
        publish("job", {"n": 3}, metadata={"request": 2})
    with acting("bob"):
        publish("job", {"n": 4})
    drain()

    assert sorted(batches) == [("ann", [1, 3]), ("bob", [2, 4])]


def test_an_event_that_lost_its_values_to_an_erase_shares_no_batch_with_one_that_has_them(batches):
    subscribe("first", name="relay")(lambda data: publish("job", {"n": 1}, after="1 minute"))
    with acting("ann"):
        first = publish("first")
        drain()
        publish("job", {"n": 2}, after="1 minute")
    key = first.context_key

    operations.erase(first)
    drain(advance="1 minute")

    assert sorted(batches, key=str) == [("ann", [2]), (None, [1])]
    assert Event.objects.filter(context_key=key).count() == 1
