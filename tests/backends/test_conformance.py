"""What every database's hot statements must do. CI runs this file on each of them."""

import threading
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import pytest
from django.db import IntegrityError, connection, connections, transaction
from django.db.models import F
from django.forms import model_to_dict
from django.test.utils import CaptureQueriesContext

from django_domain_events import operations, publish, publish_group
from django_domain_events.backends import database
from django_domain_events.backends.rows import ClaimRequest, Cursor, Lease, Wakeup
from django_domain_events.models import Delivery, Event
from django_domain_events.queue import transitions
from django_domain_events.timezones import as_utc
from tests.support.backdating import backdate


@pytest.fixture
def db(project):
    project.subscribe("mail")
    return database()


def claim(db, limit=10, token=1, **terms):
    return db.claim(ClaimRequest("mail", Lease(token, 30), **terms), limit)


def ids_of(taken):
    return [delivery.id for delivery in taken.deliveries]


@contextmanager
def locked_elsewhere(ids):
    """Another connection holds these deliveries' locks, as an uncommitted cancel would."""
    locked, release = threading.Event(), threading.Event()

    def hold():
        with transaction.atomic():
            for id in ids:
                Delivery.objects.select_for_update().get(id=id)
            locked.set()
            release.wait(60)
        connections.close_all()

    thread = threading.Thread(target=hold)
    thread.start()
    assert locked.wait(60)
    try:
        yield
    finally:
        release.set()
        thread.join()


def test_the_clock_is_utc(db):
    assert abs(db.now() - datetime.now(UTC)) < timedelta(minutes=1)


def test_a_claim_takes_the_longest_due_first_and_each_only_once(db):
    publish("job", {"n": "later"}, after="1 hour")
    publish_group("job", [{"n": 1}, {"n": 2}, {"n": 3}])

    first, second, third = (claim(db, 2, token) for token in (1, 2, 3))

    assert [bytes(row.data).replace(b" ", b"") for row in first.deliveries] == [b'{"n":1}', b'{"n":2}']
    assert (len(second.deliveries), third.deliveries) == (1, [])
    running = Delivery.objects.get(token=2)
    assert (running.status, as_utc(running.due_at) - second.now) == ("running", timedelta(seconds=30))


def test_only_the_holder_of_the_token_can_renew_or_acknowledge(db):
    publish("job", {})
    ids = ids_of(claim(db, token=1))

    assert (db.renew(2, ids, 600), db.succeed(2, ids), db.succeed_in_transaction(2, ids)) == ([], [], False)
    assert db.renew(1, ids, 600) == ids
    assert db.poll(["mail"])[0].due_in == pytest.approx(600, abs=60)
    assert (db.succeed(1, ids), db.succeed(1, ids)) == (ids, [])
    delivery = Delivery.objects.get()
    assert (delivery.status, delivery.attempts, delivery.due_at) == ("succeeded", 1, None)


def test_an_expired_lease_makes_a_suspect_which_only_an_isolated_claim_takes(db, caplog):
    publish("job", {})
    ids = ids_of(claim(db, token=1))
    backdate(seconds=31)

    assert claim(db, token=2, rescue_expired=False)[:3:2] == ([], [])
    taken = claim(db, token=2)
    assert (taken.deliveries, taken.expired) == ([], ids)
    transitions.rescue_expired(db, ids, taken.now)

    assert caplog.messages[-1].endswith(f"as after a crash, so they may run twice: {ids[0]}")
    assert claim(db, token=3).deliveries == []
    assert db.succeed(1, ids) == []
    [suspect] = claim(db, token=4, isolated=True).deliveries
    assert (suspect.crashes, suspect.attempts) == (1, 0)


@pytest.mark.only_on("postgresql", "mysql")
def test_claims_renewals_and_acknowledgements_skip_locked_rows(db):
    publish_group("job", [{}] * 4)
    one, two, three, four = Delivery.objects.order_by("id").values_list("id", flat=True)

    with locked_elsewhere([one]):
        assert ids_of(claim(db, 2)) == [two, three]
    with locked_elsewhere([two]):
        assert db.renew(1, [two, three], 30) == [three]
        assert db.succeed(1, [two, three]) == [three]

    assert db.succeed(1, [two]) == [two]
    assert ids_of(claim(db)) == [one, four]


def test_a_poll_tells_each_subscribers_next_work_in_one_statement(db, project, django_assert_num_queries):
    project.subscribe("reminder", delay="1 hour")
    project.subscribe("quiet", "other")
    publish("job", {})
    operations.pause("quiet")

    with django_assert_num_queries(1):
        work = {one.name: one for one in db.poll(["mail", "reminder", "quiet", "Mail"])}

    assert work["mail"].due_in <= 0
    assert work["reminder"].due_in == pytest.approx(3600, abs=60)
    assert (work["quiet"].due_in, work["Mail"].due_in) == (None, None)
    assert [name for name, one in work.items() if one.paused] == ["quiet"]


@pytest.mark.only_on("mysql")
def test_mysql_polls_past_finished_rows_and_backlogs_without_reading_them(db):
    def rows_read():
        return sum(int(count) for _, count in db.execute("SHOW SESSION STATUS LIKE 'Handler_read_%%'"))

    publish_group("job", [{}] * 1500, pace=False)
    db.succeed(1, ids_of(claim(db, 500)))
    Delivery.objects.filter(id__in=ids_of(claim(db, 500))).update(suspect=True)
    db.add_wakeups(Wakeup("mail", key, datetime(2020, 1, 1, tzinfo=UTC)) for key in range(500))
    before, idle = rows_read(), rows_read()

    [mail, other] = db.poll(["mail", "other"])

    assert rows_read() - idle - (idle - before) < 50
    assert mail.due_in <= 0 < mail.suspect_due_in
    assert mail.wakeup_in < 0
    assert (other.due_in, other.suspect_due_in, other.wakeup_in) == (None, None, None)


def test_polls_and_claims_read_the_due_index_and_sort_nothing(db, project):
    project.subscribe("other")
    publish_group("job", [{}] * 3000, pace=False)
    if connection.vendor != "sqlite":
        db.execute(f"ANALYZE {'TABLE ' * (connection.vendor == 'mysql')}domain_events_delivery")
    with CaptureQueriesContext(connection) as captured, db.writing():
        db.poll(["mail"])
        db.lock_due(ClaimRequest("mail", Lease(1, 30)), 10, db.now())

    reads = [query["sql"] for query in captured if "due_at" in query["sql"]]
    assert len(reads) == 2
    for sql in reads:
        with connection.cursor() as cursor:
            cursor.execute(f"{connection.ops.explain_query_prefix()} {sql}")
            plan = str(cursor.fetchall())
        # MariaDB and MySQL read a MIN() from the index while they plan, and then name no index.
        assert any(sign in plan for sign in ("domain_events_delivery_due", "optimized away", "min/max row"))
        assert not any(sign in plan for sign in ("Sort", "filesort", "TEMP B-TREE"))


@pytest.mark.only_on("postgresql")
def test_postgresql_claims_and_acknowledges_any_number_in_one_statement_each(db, django_assert_num_queries):
    publish_group("job", [{}] * 500, pace=False)

    with django_assert_num_queries(2):
        assert len(db.succeed(1, ids_of(claim(db, 500)))) == 500


@pytest.mark.only_on("postgresql", "mysql")
def test_a_polls_cursor_lies_just_before_the_first_due_row(db):
    publish_group("job", [{}] * 3, pace=False)
    first, second, late = Delivery.objects.order_by("id").values_list("id", flat=True)
    backdate(minutes=1)

    [found] = db.poll(["mail"])
    Delivery.objects.filter(id=late).update(due_at=F("due_at") - timedelta(microseconds=1))

    assert ids_of(claim(db, 3, resume_after=found.cursor)) == [first, second]


@pytest.mark.only_on("postgresql")
def test_a_claim_resumes_within_the_due_index_after_its_cursor(db):
    publish_group("job", [{}] * 3000, pace=False)
    db.execute("ANALYZE domain_events_delivery")
    marked = Delivery.objects.order_by("id")[1000]

    with transaction.atomic():
        before = rows_read(db)
        taken = claim(db, 2, resume_after=Cursor(marked.first_due_at, marked.id))
        assert rows_read(db) - before < 20

    assert ids_of(taken) == [marked.id + 1, marked.id + 2]


@pytest.mark.only_on("postgresql")
def test_a_claim_that_was_planned_for_empty_tables_reads_little_of_a_backlog(db):
    db.execute("TRUNCATE domain_events_event CASCADE")
    db.execute("ANALYZE domain_events_event, domain_events_delivery")
    for _ in range(10):
        publish("job", {})
        claim(db, 1)
    publish_group("job", [{}] * 3000, pace=False)

    with transaction.atomic():
        before = rows_read(db)
        assert len(ids_of(claim(db, 2))) == 2
        assert rows_read(db) - before < 50


def rows_read(db):
    """By this session lately, from the app's tables and their indexes."""
    relations = "pg_class WHERE starts_with(relname, 'domain_events_')"
    return db.execute(f"SELECT sum(pg_stat_get_xact_tuples_returned(oid)) FROM {relations}")[0][0]


@pytest.mark.only_on("postgresql")
def test_one_event_is_stored_by_a_function_whose_plans_postgresql_keeps(db):
    with CaptureQueriesContext(connection) as captured, transaction.atomic():
        publish("job", {})

    assert captured[1]["sql"].startswith("VALUES (domain_events_publish_v2(")


def test_a_group_stores_what_single_publishes_would(db, project):
    project.subscribe("late", delay="1 hour", when=is_odd)
    project.subscribe("ordered", ordered_by="n")
    project.subscribe("broken", when=divide_by_n)
    for name in ("first", "second"):
        project.subscribe(name, sequential=True)
    data = [{"n": n} for n in range(4)]
    options = {"after": "1 day", "metadata": {"user": "Zoë"}, "subject": "shelf:1"}

    singly = [publish("job", one, **options) for one in data]
    grouped = publish_group("job", data, **options)

    assert list(map(stored, grouped)) == list(map(stored, singly))
    for returned in [*singly, *grouped]:
        assert model_to_dict(returned) == model_to_dict(Event.objects.get(id=returned.id))


def is_odd(data):
    return data["n"] % 2


def divide_by_n(data):
    return 1 / data["n"]


def stored(event):
    """Its rows, without what differs from one publish to the next."""
    event = Event.objects.get(id=event.id)
    deliveries = {
        row.subscriber: (
            row.status,
            row.key,
            row.order_state,
            row.position,
            row.first_due_at - event.published_at,
        )
        for row in event.deliveries.all()
    }
    due = set(event.deliveries.exclude(due_at=None).values_list("subscriber", flat=True))
    return event.data, event.metadata, event.subject, event.correlation_id == event.uuid, deliveries, due


def test_hashed_keys_fit_every_databases_uuid_type(db, project):
    project.subscribe("ordered", ordered_by="n")

    publish_group("job", [{"n": n} for n in range(300)])

    assert Delivery.objects.exclude(key=None).values("key").distinct().count() == 300


def test_constraints_hold_one_delivery_for_each_subscriber_and_tie_status_to_times(db):
    event = publish("job", {})

    with pytest.raises(IntegrityError):
        event.deliveries.create(subscriber="mail", status="pending", first_due_at=db.now())
    with pytest.raises(IntegrityError):
        Delivery.objects.update(status="succeeded")


def test_subjects_compare_letter_for_letter(db):
    subjects = ["café", "Café", "cafe", "😀", "😁"]
    for subject in subjects:
        publish("job", {}, subject=subject)

    assert [Event.objects.about(subject).get().subject for subject in subjects] == subjects
