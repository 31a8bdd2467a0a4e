import pytest
from asgiref.sync import async_to_sync
from django.db import transaction

from django_domain_events import (
    Continue,
    DomainEvent,
    InvalidEvent,
    apublish,
    apublish_group,
    event_metadata,
    event_tenant,
    operations,
    publish,
    publish_group,
    subscribe,
    suppress_events,
)
from django_domain_events.models import Delivery, Event
from django_domain_events.testing import (
    assert_published,
    capture_events,
    consume_event,
    drain,
    override_subscribers,
)
from tests.groups.helpers import DONE, counts, failed, then_events, work
from tests.support import internals


def run(**options):
    return drain(raise_errors=False, **options)


def test_the_event_follows_the_last_delivery_once(finished):
    subscribe("row", name="audit", delay="1 minute")(work)
    publish_group("row", ["ok", "discard", "later"], then=DONE)

    run(advance="30 minutes")
    assert not then_events()
    with assert_published(*DONE):
        run(advance="31 minutes")
    operations.replay(Event.objects.filter(name="row"), "work", again=True)
    run()

    assert [(one.data, one.group_counts) for one in finished] == [(DONE[1], counts(4, discarded=2))]


@pytest.mark.parametrize(
    ("decide", "expected"), [(operations.retry, counts(2)), (operations.discard, counts(1, discarded=1))]
)
def test_a_failure_holds_it_until_someone_decides(finished, decide, expected):
    publish_group("row", ["give up", "ok"], then=DONE)
    run()
    assert finished == []

    decide(failed())
    run()

    assert [one.group_counts for one in finished] == [expected]


def test_despite_failures_it_is_published_and_a_later_retry_does_not_repeat_it(finished):
    publish_group("row", ["give up", "ok"], then=DONE, despite_failures=True)
    run()
    operations.retry(failed())
    run()

    assert [one.group_counts for one in finished] == [counts(1, failed=1)]


def test_a_delivery_that_is_retried_after_a_check_has_passed_it_holds_the_group_again(finished, monkeypatch):
    monkeypatch.setattr("django_domain_events.queue.groups.progress._PAGE_IDS", 2)
    publish_group("row", ["give up", "ok", "ok", "ok", "discard"], then=DONE)
    run()
    last = Delivery.objects.filter(status="discarded")
    operations.pause("work")
    operations.retry(last)
    operations.discard(failed())
    run()
    assert finished == []

    operations.resume("work")
    run()

    assert [one.group_counts for one in finished] == [counts(4, discarded=1)]


def test_a_cancel_publishes_it_after_its_commit(finished, django_capture_on_commit_callbacks):
    members = publish_group("row", ["ok", "ok"], then=DONE, after="1 day")

    with django_capture_on_commit_callbacks(execute=True), suppress_events(), event_metadata(operator=1):
        operations.cancel(members)
        assert not then_events()

    assert then_events().get().metadata == {}
    run()
    assert finished[0].group_counts == counts(discarded=2)


def test_other_events_and_groups_do_not_count(finished):
    publish("row", "give up")
    publish("row", "later", then=("done", 1))
    publish("row", "ok", then=("done", None))
    subscribe("row", name="look")(lambda data, context: finished.append(context))
    publish("row", "ok")
    run()

    assert [(one.data, one.group_counts) for one in finished] == [("ok", None), (None, counts(1))]


def test_it_waits_for_every_target(finished):
    subscribe("post", name="notify", targets=lambda data: data)(work)
    publish("post", ["ada", "give up"], then=DONE)
    run()
    assert finished == []

    operations.retry(failed())
    run()

    # The expansion is a delivery too.
    assert finished[0].group_counts == counts(3)


def test_a_deduplicated_delivery_counts_when_its_replacement_does(finished):
    subscribe("edit", name="index", dedupe_by=lambda data: "page", delay=10)(work)
    publish_group("edit", ["ok", "ok"], then=DONE)
    publish("edit", "later")
    run(advance=20)
    publish("edit", "give up")
    run(advance=20)
    assert Delivery.objects.filter(status="discarded").count() == 3
    assert finished == []

    operations.retry(failed())
    run()

    assert finished[0].group_counts == counts(2)


def test_a_reason_that_only_looks_like_a_replacement_counts_as_discarded(finished):
    member = publish("row", "ok", then=DONE)
    operations.discard(member.deliveries.all(), f"Replaced by the newer event {member.uuid}.")
    run()

    assert finished[0].group_counts == counts(discarded=1)


@pytest.mark.parametrize("rows", [[], [1, 2]], ids=["no event", "no subscriber"])
def test_with_no_delivery_it_is_published_at_once(finished, rows):
    with capture_events() as events:
        members = publish_group("unheard", rows, then=DONE, after="1 day", tenant="acme", metadata={"a": 1})
    run()

    assert events == [*members, then_events().get()]
    assert [(one.tenant, one.metadata, one.group_counts) for one in finished] == [
        ("acme", {"a": 1}, counts())
    ]


def test_it_has_the_tenant_and_metadata_of_its_group_and_the_last_member_as_its_cause(finished):
    with event_tenant("acme"), event_metadata(user=3):
        members = publish_group("row", ["ok", "ok"], then=DONE, subject="import:7")
    with event_tenant("other"), event_metadata(user=4):
        run()

    event = then_events().get()
    assert (event.tenant, event.metadata, event.subject) == ("acme", {"user": 3}, "import:7")
    assert (event.causation_id, event.correlation_id) == (members[-1].uuid, members[-1].correlation_id)


def test_an_instance_reaches_subscribers_with_when_keys_and_delays(finished):
    class Finished(DomainEvent, name="import.finished", subject="import:{number}", retention="1 hour"):
        number: int

    got = []
    subscribe(Finished, name="a", ordered_by="number", delay=60)(lambda event: got.append(("a", event)))
    subscribe(Finished, name="b", when=lambda event: event.number > 7)(lambda event: got.append("b"))
    subscribe(Finished, name="c", when=lambda event: 1 / 0)(lambda event: got.append("c"))
    publish("row", "ok", then=Finished(number=7), subject="row:1")
    run()
    assert got == []
    run(advance=61)

    assert got == [("a", Finished(number=7))]
    event = Event.objects.about("import:7").get()
    assert dict(event.deliveries.values_list("subscriber", "status")) == {
        "a": "succeeded",
        "b": "discarded",
        "c": "failed",
    }
    assert event.retention == 3600


def test_a_subscriber_that_only_the_publisher_knew_still_gets_it(finished):
    publish("row", "ok", then=DONE)
    with override_subscribers():
        subscribe("row", name="work")(work)
        run()
    assert then_events().exists()
    assert finished == []

    run()

    assert len(finished) == 1


def test_a_duplicate_a_suppressed_and_a_rolled_back_publish_register_none(finished):
    publish("row", "ok", idempotency_key=1, then=("done", "first"))
    assert not publish("row", "ok", idempotency_key=1, then=("done", "duplicate")).created
    with suppress_events():
        publish_group("row", ["ok"], then=("done", "suppressed"))
        publish_group([], then=("done", "suppressed"))
    with transaction.atomic():
        publish("row", "ok", then=("done", "rolled back"))
        transaction.set_rollback(True)
    run()

    assert [one.data for one in finished] == ["first"]


def test_the_async_forms_take_it(finished):
    async_to_sync(apublish)("row", "give up", then=DONE, despite_failures=True)
    async_to_sync(apublish_group)("row", ["ok"], then=DONE)
    run()

    assert [one.group_counts for one in finished] == [counts(failed=1), counts(1)]


def test_eager_mode_runs_the_members_and_then_the_event(
    finished, settings, django_capture_on_commit_callbacks
):
    settings.DOMAIN_EVENTS = {"EAGER": True}
    with django_capture_on_commit_callbacks(execute=True):
        publish_group("row", ["ok", "ok"], then=DONE)

    assert [one.group_counts for one in finished] == [counts(2)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"then": "done"}, "then= takes an event.*A name needs its data"),
        ({"then": print}, "then= takes an event"),
        ({"then": ("done", {"n": float("nan")})}, "then= takes an event.*done"),
        ({"then": ("done", "x" * 600), "metadata": {"y": "y" * 600}}, "done: data and metadata"),
        ({"despite_failures": True}, "give then= too"),
        ({"then": DONE, "despite_failures": "no"}, "must be True or False"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(finished, settings, options, message):
    settings.DOMAIN_EVENTS = {"MAX_EVENT_BYTES": 1024}
    with pytest.raises(InvalidEvent, match=message):
        publish_group("row", ["ok"], **options)

    assert not Event.objects.exists()


def test_members_are_kept_until_it_is_published_and_purging_it_does_not_repeat_it(finished):
    publish_group("row", ["ok", "give up"], then=DONE)
    run(advance="100 days")
    assert operations.purge() == 0

    operations.discard(failed())
    run()
    then_events().delete()
    operations.retry(Delivery.objects.all())
    run(advance="100 days")

    assert [one.group_counts for one in finished] == [counts(1, discarded=1)]
    assert operations.purge() == 2


def test_erasing_a_member_erases_it_before_or_after_it_is_published(finished):
    early, _ = publish_group("row", ["ok", "ok"], then=("done", "early"))
    late, _ = publish_group("row", ["ok", "ok"], then=("done", "late"), metadata={"user": 3})
    assert operations.erase([early]) == 1
    run()
    assert operations.erase([late]) == 1

    assert [one.data for one in finished] == ["late"]
    assert [(one.data, one.metadata, bool(one.erased_at)) for one in then_events()] == [(None, {}, True)]


def test_metadata_that_an_erase_took_from_the_members_does_not_come_back(finished):
    subscribe("upload", name="split")(lambda data: publish_group("row", ["later"], then=DONE))
    upload = publish("upload", metadata={"email": "ada@example.com"})
    run()
    operations.erase([upload])
    run(advance="2 hours")

    assert finished[0].metadata == {}


def test_a_handler_can_be_tested_with_counts_of_the_tests_choosing(finished):
    consume_event("report", *DONE, group_counts={"failed": 2})

    assert finished[0].group_counts == counts(failed=2)


@pytest.mark.django_db(databases=["default", "other"])
def test_it_is_published_in_the_database_of_its_group(finished):
    publish_group("row", ["ok"], then=DONE, using="other")
    run(using="other")

    assert (then_events().count(), then_events().using("other").count(), len(finished)) == (0, 1, 1)


def test_a_failure_that_on_failure_discards_does_not_hold_it(finished):
    subscribe("charge", name="a", on_failure="discard")(work)
    subscribe("charge", name="b", on_failure=lambda data, error: ("declined", {}))(work)
    publish("charge", "give up", then=DONE)
    run()

    assert finished[0].group_counts == counts(discarded=2)


def test_it_reaches_targets_sequences_and_batches_within_its_tenant(finished):
    got = []

    def note(data, context):
        got.append((context.subscriber, context.target))

    subscribe("done", name="fan", targets=lambda data: ["a"], ordered_by="import")(note)
    subscribe("done", name="first", sequential=True, when=lambda data: False)(note)
    subscribe("done", name="second", sequential=True)(note)
    subscribe("done", name="batch", batch=True, dedupe_by="import")(lambda _, each: note(None, *each))
    publish("row", "ok", then=DONE, tenant="acme")
    drain()

    assert sorted(got) == [("batch", ""), ("fan", "a"), ("second", "")]


@pytest.mark.parametrize("options", [{}, {"tenant": "acme"}])
def test_a_later_event_of_the_same_key_does_not_overtake_it(finished, options):
    got = []
    subscribe("done", "archived", name="saga", ordered_by="import")(
        lambda _, context: got.append(context.name)
    )
    publish("unheard", then=DONE, **options)
    publish("archived", DONE[1], **options)

    # As two threads would take them. The second is the faster.
    claims = [internals.claim("saga", token=token) for token in (1, 2)]
    for claim in reversed(claims):
        internals.run(claim)
    run()

    assert got == ["done", "archived"]


def test_a_key_that_raises_fails_only_that_subscribers_delivery(finished):
    subscribe("done", name="saga", ordered_by=lambda data: data["missing"])(lambda data: None)
    publish("row", "ok", then=DONE)
    run()

    assert (len(finished), failed().get().subscriber) == (1, "saga")


def test_if_its_when_is_false_it_replaces_no_duplicate(finished):
    got = []
    options = {"ordered_by": "import", "dedupe_by": "import", "when": lambda data: "wanted" in data}
    subscribe("done", name="saga", **options)(lambda data: got.append(data))
    publish("done", {**DONE[1], "wanted": True})
    publish("unheard", then=DONE)
    run()

    assert got == [{**DONE[1], "wanted": True}]


def test_when_is_asked_before_its_first_step_only(finished):
    steps = []

    @subscribe("done", name="export", when=lambda data: not steps)
    def export(data):
        steps.append(len(steps))
        return Continue(len(steps)) if len(steps) < 3 else None

    publish("row", "ok", then=DONE)
    run()

    assert steps == [0, 1, 2]
