import json
from io import StringIO

import pytest
from django.contrib.auth.models import AbstractUser, User
from django.contrib.auth.signals import user_logged_in
from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.core.management import call_command
from django.db.models import Model

from django_domain_events import DomainEvent, subscribe
from django_domain_events.models import Event
from django_domain_events.sources import publish_on_delete, publish_on_save, publish_on_signal
from tests.sources.shop import Order
from tests.testapp.models import Note


def nothing(instance):
    pass


async def awaited(instance):
    pass


MISTAKES = {
    r"needs an argument, as in @publish_on_save\(Order\)": lambda: publish_on_save(nothing),
    "Did you mean 'auth.User'": lambda: publish_on_save("auth.Usr")(nothing),
    "must be a model class": lambda: publish_on_delete(Order())(nothing),
    "is abstract": lambda: publish_on_save(AbstractUser)(nothing),
    "written in bulk by its relation": lambda: publish_on_delete(User.groups.through)(nothing),
    "Use the signals": lambda: publish_on_save(Event)(nothing),
    "Did you mean 'status'": lambda: publish_on_save(Order, changed="stauts")(nothing),
    "a list of them": lambda: publish_on_save(Order, changed=[])(nothing),
    "is a primary key": lambda: publish_on_save(Order, changed="id")(nothing),
    "sender=User.groups.through": lambda: publish_on_save(User, changed="groups")(nothing),
    "exactly one field": lambda: publish_on_save(Order, to="paid")(nothing),
    "Did you mean 'paid'": lambda: publish_on_save(Order, changed="status", to="paidd")(nothing),
    "takes one value": lambda: publish_on_save(Order, changed="status", to=["paid"])(nothing),
    "cannot be null": lambda: publish_on_save(Order, changed="status", to=None)(nothing),
    "not a value of count": lambda: publish_on_save(Order, changed="count", to="many")(nothing),
    "True, False or None": lambda: publish_on_save(Order, created="yes")(nothing),
    "cannot be async": lambda: publish_on_save(Order)(awaited),
    r"or \(instance, before\)": lambda: publish_on_save(Order)(lambda sender, instance, created: None),
    r"must take \(instance\),": lambda: publish_on_delete(Order)(lambda order, before: None),
    "django.dispatch.Signal": lambda: publish_on_signal("post_save")(nothing),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused_when_it_is_declared(message):
    with pytest.raises(ImproperlyConfigured, match=message):
        MISTAKES[message]()


def test_a_django_whose_private_write_has_changed_is_refused(monkeypatch):
    publish_on_save(Order)(nothing)

    monkeypatch.setattr(Model, "_save_table", lambda self, cls, using: False)
    with pytest.raises(ImproperlyConfigured, match="_save_table has changed"):
        publish_on_save(Order)(nothing)
    monkeypatch.delattr(Model, "_save_table")
    with pytest.raises(ImproperlyConfigured, match="_save_table has changed"):
        publish_on_save(Order)(nothing)


class NotesElsewhere:
    def db_for_write(self, model, **hints):
        return "other" if model is Note else None

    def allow_migrate(self, db, app_label, **hints):
        return db == "default" if app_label == "domain_events" else None


@pytest.mark.django_db(databases=["default", "other"])
def test_a_database_without_the_tables_fails_the_check_and_the_save(settings):
    def errors():
        return [one for one in checks.run_checks(tags=["domain_events"]) if one.is_serious()]

    publish_on_save("testapp.Note")(nothing)
    assert errors() == []

    settings.DATABASE_ROUTERS = [NotesElsewhere()]
    [error] = errors()
    assert (error.id, error.obj) == ("domain_events.E014", Note)
    with pytest.raises(ImproperlyConfigured, match="publishes to the database 'other'"):
        Note.objects.create()


@pytest.fixture
def declared():
    class OrderPaid(DomainEvent, name="shop.paid"):
        pass

    @publish_on_save(Order, changed="status", to="paid")
    def order_paid(order):
        return [OrderPaid() for _ in range(1)]

    @publish_on_delete(Order)
    def order_deleted(order) -> list[OrderPaid] | None:
        return order.last_events()

    publish_on_signal(user_logged_in, sender=User)(lambda user: ("user.seen", {}))
    publish_on_save(User, created=True)(nothing)
    subscribe("user.seen", name="greet")(nothing)


def catalog(*flags):
    call_command("domain_events", "catalog", *flags, stdout=(out := StringIO()))
    return out.getvalue()


def test_the_catalogue_gives_each_source_with_the_events_that_its_function_names(declared):
    found = json.loads(catalog("--json"))

    assert {one["trigger"]: one["events"] for one in found["sources"]} == {
        "sources.Order is saved and status changes to 'paid'": ["shop.paid"],
        "sources.Order is deleted": ["shop.paid"],
        "user_logged_in is sent by auth.User": ["user.seen"],
        "auth.User is created": [],
    }
    assert len(json.loads(catalog("--json", "--event", "user.seen"))["sources"]) == 1
    for format in ("text", "markdown"):
        assert "Order is deleted" in catalog("--format", format, "--event", "shop.paid")
        assert "auth.User is created" in catalog("--format", format)


def test_the_event_map_shows_the_sources(admin_client, declared):
    url = "/admin/domain_events/map/"

    assert "auth.User is created" in admin_client.get(url).text
    page = admin_client.get(url, {"event": "user.seen"}).text
    assert "user_logged_in is sent by auth.User" in page
    assert "is deleted" not in page
