import re
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from types import ModuleType
from uuid import uuid4

import pytest
from django.db import connection, connections
from django.test.utils import CaptureQueriesContext
from django.urls import path
from django.utils import timezone
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.openmetrics.parser import text_string_to_metric_families as parse_openmetrics
from prometheus_client.parser import text_string_to_metric_families as parse

from django_domain_events import operations, publish, publish_group
from django_domain_events.contrib.prometheus import MetricsView
from django_domain_events.contrib.prometheus_collector import DomainEventsCollector
from django_domain_events.declarations.discovery import scratch_registry
from django_domain_events.models import Event
from django_domain_events.models.bookkeeping import ManagerRecord, SubscriberStats
from django_domain_events.queue import counts
from tests.support.backdating import backdate
from tests.support.project import ROOT

BEARER = {"Authorization": "Bearer s3cret"}


@pytest.fixture
def serve(settings):
    def route(**options):
        settings.ROOT_URLCONF = urls = ModuleType("urls")
        urls.urlpatterns = [path("metrics", MetricsView.as_view(**options))]

    return route


def scrape(using=None):
    """Returns a function from a metric's name and labels to its value, as the client's parser reads it."""
    registry = CollectorRegistry()
    registry.register(DomainEventsCollector(using))
    samples = [sample for family in parse(generate_latest(registry).decode()) for sample in family.samples]

    def value(name, **labels):
        [found] = [
            sample.value
            for sample in samples
            if sample.name == f"domain_events_{name}" and labels.items() <= sample.labels.items()
        ]
        return found

    return value


def add_manager(seconds_left):
    now = timezone.now()
    times = {"started_at": now, "heartbeat_at": now, "alive_until": now + timedelta(seconds=seconds_left)}
    ManagerRecord.objects.create(
        id=uuid4(), pid=1, processes=1, threads=1, queues=[], subscribers=[], **times
    )


def test_the_metrics_say_what_waits_and_what_happened(project):
    project.subscribe("mail", queue="slow")
    project.subscribe("idle", "other")
    scripts = ["sleep 0.05", "", "give_up no", "discard", "later 86400"]
    publish_group("job", [{"do": script} for script in scripts])
    backdate(seconds=10)
    project.run_due()
    publish_group("job", [{}] * 3)
    backdate(minutes=10)
    for seconds_left in (60, 60, -60):
        add_manager(seconds_left)

    value = scrape()

    mail = {"database": "default", "subscriber": "mail", "queue": "slow"}
    assert (value("up"), value("live_managers")) == (1, 2)
    assert value("backlog_deliveries", **mail) == 3
    assert value("scheduled_deliveries", **mail) == 1
    assert value("failed_deliveries", **mail) == 1
    assert 600 <= value("oldest_due_seconds", **mail) < 700
    assert (value("overdue", **mail), value("paused", **mail), value("counts_capped", **mail)) == (1, 0, 0)
    attempts = {name: value("attempts_total", **mail, outcome=name) for name in SubscriberStats.OUTCOMES}
    assert attempts == {
        "succeeded": 2,
        "retrying": 0,
        "postponed": 1,
        "failed": 1,
        "discarded": 1,
        "continued": 0,
    }
    assert (value("run_seconds_count", **mail), value("wait_seconds_count", **mail)) == (5, 5)
    assert 0.05 <= value("run_seconds_sum", **mail) < 50 <= value("wait_seconds_sum", **mail)
    for name in ("backlog_deliveries", "oldest_due_seconds", "run_seconds_sum", "overdue"):
        assert value(name, subscriber="idle") == 0

    operations.pause("mail")
    assert (scrape()("overdue", **mail), scrape()("paused", **mail)) == (0, 1)


def test_a_failing_key_shows_as_retrying_and_held_back(project):
    project.subscribe("ship", ordered_by="n")
    publish_group("job", [{"n": 1, "do": "fail"}, {"n": 1}, {"n": 1}])
    project.run_due()

    value = scrape()
    assert (value("retrying_deliveries"), value("held_back_deliveries")) == (1, 2)
    assert value("attempts_total", outcome="retrying") == 1


def test_a_real_managers_work_is_seen_from_another_process(project):
    project.subscribe("mail", timeout=60)
    publish("job", {"do": "wait go"})
    manager = project.manager()
    project.wait_until(project.runs)
    assert (scrape()("live_managers"), scrape()("running_deliveries")) == (1, 1)

    project.open("go")
    assert manager.stop() == 0

    assert (scrape()("live_managers"), scrape()("attempts_total", outcome="succeeded")) == (0, 1)


def test_counters_outlive_a_purge_a_rename_and_a_removal(project):
    project.subscribe("old")
    publish("job", {})
    project.run_due()
    Event.objects.all().delete()

    with scratch_registry():
        assert scrape()("attempts_total", subscriber="old", queue="", outcome="succeeded") == 1
        project.subscribe("new", aliases=["old"])
        publish("job", {})
        project.run_due()
        assert scrape()("attempts_total", outcome="succeeded") == 2


def test_a_stored_name_stays_text(project):
    name = 'we"ird\\ {a="b"} 1\nup 0 é'
    SubscriberStats.objects.create(span=SubscriberStats.ALL_TIME, start=0, subscriber=name, failed=3)

    assert scrape()("attempts_total", subscriber=name, outcome="failed") == 3


def test_a_scrape_takes_the_same_queries_for_any_number_of_subscribers(project):
    def queries():
        publish("job", {})
        with CaptureQueriesContext(connection) as captured:
            scrape()
        return len(captured)

    project.subscribe("first")
    few = queries()
    for number in range(30):
        project.subscribe(f"more{number}")

    assert queries() == few <= 12


def test_a_count_that_stopped_early_says_so(project, monkeypatch):
    monkeypatch.setattr(counts, "ROW_BUDGET", 300)
    project.subscribe("mail")
    publish_group("job", [{}] * 400)

    assert (scrape()("backlog_deliveries"), scrape()("counts_capped")) == (300, 1)


def test_registering_the_collector_needs_no_database():
    registry = CollectorRegistry(auto_describe=True)
    registry.register(DomainEventsCollector())

    with pytest.raises(ValueError, match="domain_events_up"):
        registry.register(DomainEventsCollector())


def test_a_scrape_in_a_thread_of_its_own_leaves_no_connection(project):
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(lambda: (scrape()("up"), connection.connection)).result() == (1, None)


@pytest.mark.django_db(transaction=True, databases=["default", "other"])
def test_each_database_has_its_own_series_and_one_that_is_down_hides_no_other(project, monkeypatch):
    project.subscribe("mail")
    publish("job", {}, using="other")
    value = scrape(["default", "other", "other"])
    assert [value("backlog_deliveries", database=alias) for alias in ("default", "other")] == [0, 1]

    connections["other"].close()
    with monkeypatch.context() as patch:
        patch.setitem(connections["other"].settings_dict, "NAME", str(project.folder / "no" / "such")[-40:])
        value = scrape(["default", "other"])

    assert [value("up", database=alias) for alias in ("default", "other")] == [1, 0]
    assert scrape("other")("up") == 1


@pytest.mark.parametrize(
    "options",
    [{}, {"token": ""}, {"token": " \n"}, {"token": None}, {"token": 7}, {"allow": True}],
    ids=str,
)
@pytest.mark.parametrize("header", ["", "Bearer", "Bearer ", "Bearer None", "Bearer 7"])
def test_the_view_is_closed_until_configured(serve, client, options, header):
    serve(**options)

    response = client.get("/metrics", headers={"Authorization": header})

    assert (response.status_code, b"manage.py check" in response.content) == (403, True)


@pytest.mark.parametrize(
    "header", ["", "s3cret", "Basic s3cret", "Bearer S3CRET", "Bearer s3cre", "Bearer é"]
)
def test_a_wrong_token_is_refused_before_any_query(serve, client, header):
    serve(token="s3cret")

    response = client.get("/metrics?token=s3cret", headers={"Authorization": header})

    assert (response.status_code, response["WWW-Authenticate"]) == (401, "Bearer")


@pytest.mark.parametrize(
    ("accept", "content_type", "parser"),
    [
        ("*/*", "text/plain", parse),
        ("application/openmetrics-text;version=1.0.0", "application/openmetrics-text", parse_openmetrics),
    ],
)
def test_the_token_opens_the_view_in_either_format(project, serve, client, accept, content_type, parser):
    project.subscribe("mail")
    project.subscribe("audit")
    publish("job", {})
    project.run_due()
    serve(token="s3cret\n")

    response = client.get("/metrics", headers={"Authorization": "bearer  s3cret", "Accept": accept})

    assert response["Content-Type"].startswith(content_type)
    assert "no-store" in response["Cache-Control"]
    types = {family.name: family.type for family in parser(response.content.decode())}
    assert (types["domain_events_attempts"], types["domain_events_run_seconds"]) == ("counter", "summary")
    assert client.post("/metrics", headers=BEARER).status_code == 405


@pytest.mark.parametrize(("answer", "status"), [(True, 200), (False, 403), (None, 403), ("no", 403)])
def test_allow_opens_the_view_only_by_returning_true(project, serve, client, answer, status):
    serve(allow=lambda request: answer)

    assert client.get("/metrics").status_code == status


def test_the_view_needs_no_login_and_no_transaction(project, serve, client, settings, monkeypatch):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, "django.contrib.auth.middleware.LoginRequiredMiddleware"]
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    serve(allow=lambda request: not connection.in_atomic_block)

    assert client.get("/metrics").status_code == 200


def test_the_docs_list_every_metric_and_alert_on_no_other(project):
    project.subscribe("mail")
    samples = {sample.name for metric in DomainEventsCollector().collect() for sample in metric.samples}
    page = (ROOT / "docs/guides/observability.md").read_text()

    assert set(re.findall(r"\bdomain_events_[a-z_]+", page)) == samples
