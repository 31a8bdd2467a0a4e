import pytest
from django.core.checks import run_checks
from django.db import connection

from django_domain_events import checks, declare_event, schedule, subscribe
from django_domain_events.declarations.discovery import scratch_registry


@pytest.fixture(autouse=True)
def _scratch_registry():
    with scratch_registry():
        yield


def found(*, deploy=False):
    """These tests have no database access, so a check that queried would fail them."""
    messages = run_checks(tags=[checks.TAG], include_deployment_checks=deploy)
    assert all(message.hint for message in messages)
    return {message.id.removeprefix("domain_events."): str(message) for message in messages}


class Careless:
    current = capture = dict

    def activate(self, tenant):
        yield

    async def restore(self, metadata):
        pass


def test_a_sound_project_has_no_messages():
    assert found(deploy=True) == {}


@pytest.mark.parametrize(
    ("value", "check_id", "text"),
    [
        (["EAGER"], "E001", "must be a dict"),
        ({"RETENSION": 1}, "E002", "Did you mean 'RETENTION'?"),
        ({"LEASE": "soon"}, "E003", "'soon' is not a duration"),
        ({"SUBSCRIBER_DEFAULTS": {"timeuot": 1}}, "E004", "Did you mean 'timeout'?"),
        ({"SUBSCRIBER_DEFAULTS": {"timeout": "2 minutes"}}, "E004", "MAX_TIMEOUT"),
        ({"SUBSCRIBER_DEFAULTS": {"name": "all"}}, "E004", "cannot be a default"),
        ({"HANDLER_MIDDLEWARE": ["tests.no_such.wrapper"]}, "E005", "cannot be imported"),
        ({"HANDLER_MIDDLEWARE": ["math.pi"]}, "E005", "not callable"),
        ({"TENANCY": "tests.no_such.Tenancy"}, "E011", "cannot be imported"),
        ({"TENANCY": "django_domain_events.propagators.Language"}, "E011", "current() and activate(tenant)"),
        ({"TENANCY": "django_domain_events.contrib.tenants.SchemaTenancy"}, "E011", "in INSTALLED_APPS"),
        ({"TENANCY": f"{__name__}.Careless"}, "E011", "lacks @contextlib.contextmanager on activate"),
        ({"PROPAGATORS": "django_domain_events.propagators.Language"}, "E003", "must be a list"),
        ({"PROPAGATORS": ["django_domain_events.propagators.Timezone"]}, "E012", "cannot be imported"),
        ({"PROPAGATORS": ["math.pi"]}, "E012", "capture() and restore(metadata)"),
        ({"PROPAGATORS": [f"{__name__}.Careless"]}, "E012", "has an async restore"),
    ],
)
def test_a_bad_setting_is_one_error(settings, value, check_id, text):
    settings.DOMAIN_EVENTS = value
    messages = found(deploy=True)
    assert list(messages) == [check_id]
    assert text in messages[check_id]


def test_all_bad_settings_are_reported_at_once(settings):
    settings.DOMAIN_EVENTS = {"LEASE": 0, "POLL": 1}
    assert set(found()) == {"E002", "E003"}


def test_a_subscriber_that_the_settings_rule_out_is_an_error(settings):
    subscribe("loan.due", name="slow", timeout=30)(print)
    settings.DOMAIN_EVENTS = {"MAX_TIMEOUT": 10}
    assert "30 seconds is over the limit of 10 seconds" in found()["E006"]


@pytest.mark.parametrize("pattern", ["loan.extend", "Loan.Extended", "loans.*", "*.extendde"])
def test_a_subscription_close_to_a_declared_name_is_a_warning(pattern):
    declare_event("loan.extended")
    subscribe(pattern, name="listener")(print)
    assert "Did you mean 'loan.extended'?" in found()["W001"]


@pytest.mark.parametrize("pattern", ["loan.extended", "loan.renewed", "loan.*", "*", "zzz", "loan.expired"])
def test_a_subscription_that_matches_or_is_unlike_any_name_is_fine(pattern):
    declare_event("loan.extended", aliases=["loan.renewed"])
    schedule("@daily", "loan.expired")
    subscribe(pattern, name="listener")(print)
    assert found() == {}


class EventsApart:
    def db_for_write(self, model, **hints):
        return "other" if model._meta.app_label == "domain_events" else None


class AllOnOther:
    def db_for_write(self, model, **hints):
        return "other"


def test_a_router_that_parts_events_from_other_models_is_a_warning(settings):
    settings.DATABASE_ROUTERS = [EventsApart()]
    assert "written to the database 'other'" in found()["W002"]
    settings.DATABASE_ROUTERS = [AllOnOther()]
    assert found() == {}


@pytest.mark.only_on("sqlite")
def test_stock_sqlite_options_are_a_deployment_warning(monkeypatch):
    monkeypatch.setitem(connection.settings_dict, "OPTIONS", {})
    assert found() == {}
    assert "IMMEDIATE" in found(deploy=True)["W003"]
    assert "WAL" in found(deploy=True)["W003"]


def test_eager_mode_is_a_deployment_warning(settings):
    settings.DOMAIN_EVENTS = {"EAGER": True}
    assert found() == {}
    assert list(found(deploy=True)) == ["W004"]
