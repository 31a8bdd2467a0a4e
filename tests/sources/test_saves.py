from decimal import Decimal

import pytest
from asgiref.sync import async_to_sync
from django.db import IntegrityError, connection, transaction
from django.db.migrations.state import ProjectState
from django.db.models import F
from django.db.models.signals import post_save, pre_save
from django.test.utils import CaptureQueriesContext
from pydantic import BaseModel

from django_domain_events import (
    DomainEvent,
    InvalidEvent,
    declare_event,
    event_tenant,
    subscribe,
    suppress_events,
)
from django_domain_events.sources import publish_on_delete, publish_on_save
from django_domain_events.testing import capture_events, drain, override_subscribers
from tests.sources import shop
from tests.sources.helpers import change, receiving, stored, watch
from tests.sources.shop import Customer, GiftOrder, OpenOrder, Order
from tests.testapp.models import Note

pytestmark = pytest.mark.django_db


def statements(action):
    with CaptureQueriesContext(connection) as captured:
        action()
    return [query["sql"].split()[0] for query in captured]


def test_only_the_change_to_the_value_publishes():
    order, calls = Order.objects.create(), watch(changed="status", to=Order.Status.PAID)

    for status in ("new", "paid", "paid", "shipped", "paid"):
        change(order, status=status)

    assert calls == [{"status": "new"}, {"status": "shipped"}]
    assert stored("name", "subject") == [("saved", f"sources.order:{order.pk}")] * 2


def test_the_stored_row_is_compared_and_not_what_the_instance_loaded():
    order, calls = Order.objects.create(), watch(changed=["status", "note"])
    stale = Order.objects.get()

    change(order, status="paid")
    change(stale, status="paid")
    change(order, status="new", note="oops")

    assert calls == [{"status": "new", "note": ""}, {"status": "paid", "note": ""}]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [None, None, {}]),
        ({"created": True}, [None, None]),
        ({"created": False}, [{}]),
        ({"changed": "status"}, [None, None, {"status": "new"}]),
        ({"changed": "status", "to": "paid"}, [None, {"status": "new"}]),
        ({"changed": "status", "to": "paid", "created": False}, [{"status": "new"}]),
        ({"changed": "status", "to": "paid", "created": True}, [None]),
    ],
    ids=str,
)
def test_creating_a_row_counts_unless_that_is_turned_off(options, expected):
    calls = watch(**options)

    Order(pk=9_000_000, status="paid").save()
    change(Order.objects.create(), status="paid")

    assert calls == expected


def test_values_are_compared_as_the_database_stores_them():
    order = Order.objects.create(total=5, count=1)
    any_change, to_ten = watch(changed=["total", "count", "colour"]), watch(changed="total", to="10")

    change(order, total="5.00", count="1", colour=shop.Colour("red"))
    change(order, total=Decimal("5.001"), count=F("count") + 0)
    assert any_change == []

    change(order, total=Decimal("9.999"))
    assert to_ten == [{"total": 5}]


def test_the_function_gets_the_values_of_expressions_and_generated_fields():
    order = Order.objects.create(count=1)
    publish_on_save(Order, changed="double", to=4)(lambda order: ("counted", [order.count, order.double]))

    change(order, ["count"], count=F("count") + 1)

    assert stored("data") == [[2, 4]]


def test_json_that_was_changed_in_place_counts():
    order, calls = Order.objects.create(extras={"tags": []}), watch(changed="extras")

    order.extras["tags"].append("gift")
    order.save()

    assert calls == [{"extras": {"tags": []}}]


def test_json_whose_number_becomes_a_boolean_counts():
    order, calls = Order.objects.create(extras={"on": [1]}), watch(changed="extras")

    for value in (1, True, True):
        change(order, extras={"on": [value]})

    assert len(calls) == 1


def test_a_foreign_key_is_watched_by_either_name_and_compared_by_its_key():
    order, ann = Order.objects.create(), Customer.objects.create()
    to_ann, to_nobody = watch(changed="customer", to=ann), watch(changed="customer_id", to=None)

    change(order, ["customer_id"], customer=ann)
    change(order, ["customer"], customer_id=str(ann.pk))
    change(order, ["customer"], customer=None)

    assert (to_ann, to_nobody) == ([{"customer": None}], [{"customer_id": ann.pk}])


def test_a_field_that_is_left_out_of_the_save_has_not_changed():
    order, calls = Order.objects.create(), watch(changed=["status", "count"])

    change(order, ["count"], status="paid")
    assert calls == []

    change(Order.objects.only("note").get(), count=2)
    assert calls == [{"status": "new", "count": 0}]


def test_a_save_that_cannot_count_costs_no_statement(autocommit):
    order, customer = Order.objects.create(), Customer.objects.create()
    deferred = Order.objects.defer("status").get()
    watch(changed="status")
    watch(Customer, created=True)

    assert statements(lambda: order.save(update_fields=["note"])) == ["UPDATE"]
    assert statements(deferred.save) == ["UPDATE"]
    assert statements(customer.save) == ["UPDATE"]
    assert statements(suppress_events()(order.save)) == ["UPDATE"]
    assert statements(order.save) == ["BEGIN", "SELECT", "UPDATE", "COMMIT"]
    assert stored("name") == []


def test_saving_an_instance_whose_row_is_gone_creates_it(autocommit):
    customer = Customer.objects.create()
    Customer.objects.all().delete()
    calls = watch(Customer, created=True)

    customer.save()

    assert (calls, Customer.objects.count()) == ([None], 1)


def test_proxies_and_child_models_publish_once_for_each_source():
    of_order, of_proxy = watch(changed="status"), watch(OpenOrder, changed="status")
    of_child = watch(GiftOrder, changed=["status", "wrapping"])

    change(OpenOrder.objects.create(), status="paid")
    gift = GiftOrder.objects.create()
    change(gift, status="paid", wrapping="red")
    change(gift, ["wrapping"], wrapping="blue")

    assert of_order == [None, {"status": "new"}] * 2
    assert of_proxy == [None, {"status": "new"}]
    assert of_child == [None, {"status": "new", "wrapping": ""}, {"status": "paid", "wrapping": "red"}]


@pytest.mark.parametrize("parent", [Order, OpenOrder])
def test_a_childs_source_sees_its_inherited_field_change_through_the_parent(parent):
    gift, calls = GiftOrder.objects.create(wrapping="red"), []
    to_paid, of_any_save = watch(GiftOrder, changed="status", to="paid"), watch(GiftOrder)

    @publish_on_save(GiftOrder, changed=["status", "wrapping"])
    def changed(order, before):
        calls.append((type(order), order.pk, order.status, before))

    change(parent.objects.create(), status="paid")
    for status in ("new", "paid", "paid"):
        change(parent.objects.get(pk=gift.pk), status=status)

    assert calls == [(GiftOrder, gift.pk, "paid", {"status": "new", "wrapping": "red"})]
    assert (to_paid, of_any_save) == ([{"status": "new"}], [])
    assert stored("subject") == [f"sources.giftorder:{gift.pk}"]


def test_a_source_on_a_childs_own_field_costs_the_parent_nothing():
    order = Order.objects.create()
    watch(GiftOrder, changed="wrapping")
    watch(GiftOrder, changed="status", created=True)

    assert statements(order.save) == ["UPDATE"]


def test_a_new_child_of_an_existing_row_is_new_only_as_a_child():
    order = Order.objects.create(status="paid")
    of_order, of_child = watch(created=True), watch(GiftOrder, changed="status", to="paid", created=True)

    GiftOrder(order_ptr=order, status="paid").save()

    assert (of_order, of_child) == ([], [None])


def test_the_orms_shortcuts_and_async_saves_publish():
    calls = watch(changed="status")

    order, _ = Order.objects.get_or_create(note="a")
    Order.objects.get_or_create(note="a")
    Order.objects.update_or_create(note="a", defaults={"status": "paid"})
    async_to_sync(order.asave)()

    assert calls == [None, {"status": "new"}, {"status": "paid"}]


def test_fixtures_bulk_calls_and_historical_models_publish_nothing():
    calls = watch()
    publish_on_delete(Order)(calls.append)
    historical = ProjectState.from_apps(shop.apps).apps.get_model("sources", "Order")

    Order(status="paid").save_base(raw=True)
    Order.objects.bulk_create([Order()])
    Order.objects.update(status="shipped")
    historical.objects.create().delete()

    assert calls == []


def test_what_receivers_change_and_save_is_published_in_order():
    order = Order.objects.create()
    publish_on_save(Order, changed="status")(
        lambda order, before: ("moved", [before["status"], order.status])
    )

    def pay(instance, **arguments):
        if instance.status == "new":
            instance.status = "paid"

    def ship(instance, **arguments):
        if instance.status == "paid":
            change(instance, status="shipped")

    with receiving(pre_save, Order, pay), receiving(post_save, Order, ship):
        order.save()

    assert stored("data") == [["new", "paid"], ["paid", "shipped"]]


def test_post_save_still_comes_after_the_commit(autocommit):
    watch()
    seen = []

    def look(**arguments):
        seen.append((connection.in_atomic_block, stored("name")))

    with receiving(post_save, Order, look):
        Order.objects.create()

    assert seen == [(False, ["saved"])]


@pytest.mark.parametrize("model", [Order, GiftOrder])
def test_a_bad_event_undoes_the_save_and_the_other_events(autocommit, model):
    order = model.objects.create()
    watch()
    publish_on_save(Order, changed="status")(lambda order: [("fine", {}), "paid"])

    with pytest.raises(InvalidEvent, match=r"Source .*<lambda> returned an invalid event.*Give a pair"):
        change(order, status="paid")
    assert (Order.objects.get().status, stored("name")) == ("new", [])

    change(order, status="new")
    assert stored("name") == ["saved"]


def test_catching_the_error_in_a_transaction_cannot_commit_the_save_alone():
    publish_on_save(Order)(lambda order: 1 / 0)

    with transaction.atomic(), pytest.raises(ZeroDivisionError):
        Order.objects.create()

    assert not Order.objects.exists()


def test_a_failed_or_rolled_back_save_publishes_nothing(autocommit):
    order = Order.objects.create()
    watch()

    with pytest.raises(IntegrityError):
        Order.objects.create(pk=order.pk)
    with transaction.atomic():
        order.save()
        transaction.set_rollback(True)

    assert stored("name") == []


def test_a_function_returns_an_event_a_pair_a_list_or_nothing():
    class Own(DomainEvent, name="own", subject="customer:{id}"):
        id: int

    class Plain(DomainEvent, name="plain"):
        pass

    for returned in (None, [], Own(id=7), ("pair", {}), [Plain(), ("pair", {})]):
        publish_on_save(Order)(lambda order, returned=returned: returned)

    with event_tenant("acme"), capture_events() as events:
        own = f"sources.order:{OpenOrder.objects.create().pk}"

    assert stored("name", "subject") == [("own", "customer:7"), ("pair", own), ("plain", own), ("pair", own)]
    assert set(stored("tenant")) == {"acme"}
    assert len(events) == 4


def test_a_function_may_return_a_pydantic_event():
    class Paid(BaseModel):
        total: Decimal

    received = []
    declare_event("paid", event_class=Paid)
    subscribe(Paid, name="own")(received.append)
    publish_on_save(Order)(lambda order: Paid(total=order.total))

    order = Order.objects.create(total=Decimal("1.50"))
    drain()

    assert received == [Paid(total=Decimal("1.50"))]
    assert stored("subject") == [f"sources.order:{order.pk}"]


@pytest.mark.django_db(databases=["default", "other"])
def test_the_event_goes_to_the_database_of_the_save():
    publish_on_save(Note)(lambda note: ("noted", note.note_set.all().db))
    publish_on_delete(Note)(lambda note: ("deleted", {}))

    note = Note(text="a")
    note.save(using="other")
    note.delete()

    assert stored("name", "data", using="other") == [("noted", "other"), ("deleted", {})]
    assert stored("name") == []


def test_an_eager_handler_runs_after_the_commit_and_its_saves_are_caused_by_its_event(autocommit, settings):
    settings.DOMAIN_EVENTS = {"EAGER": True}
    publish_on_save(Order, changed="status")(lambda order: (f"order.{order.status}", {}))
    subscribe("order.paid", name="ship")(lambda event: change(Order.objects.get(), status="shipped"))

    with event_tenant("acme"):
        Order.objects.create(status="paid")

    paid, shipped = stored("name", "uuid", "causation_id", "tenant")
    assert (shipped[0], shipped[2], shipped[3]) == ("order.shipped", paid[1], "acme")


def test_overriding_subscribers_keeps_the_sources_and_forgets_its_own():
    outer, handled = watch(), []
    with override_subscribers():
        inner = watch()
        publish_on_delete(Order)(inner.append)
        subscribe("saved", name="own")(handled.append)
        Order.objects.create()
        drain()
    Order.objects.create().delete()

    assert (len(outer), len(inner), len(handled)) == (2, 1, 2)
