import pytest
from django.db.models.signals import post_delete

from django_domain_events import suppress_events
from django_domain_events.sources import publish_on_delete
from tests.sources.helpers import receiving, stored
from tests.sources.shop import Base, Customer, GiftOrder, OpenOrder, Order

pytestmark = pytest.mark.django_db


@pytest.fixture(autouse=True)
def source(own_sources):
    @publish_on_delete(Order)
    def deleted(order):
        return "deleted", [order.note, order.customer and order.customer.name]


def test_the_function_can_read_deferred_fields_and_related_rows():
    order = Order.objects.create(note="a", customer=Customer.objects.create(name="Ann"))

    Order.objects.only("status").get().delete()

    assert stored("data", "subject") == [(["a", "Ann"], f"sources.order:{order.pk}")]


@pytest.mark.parametrize("model", [Customer, Order, OpenOrder])
def test_cascades_and_querysets_publish_once_for_each_row(model):
    ann = Customer.objects.create(name="Ann")
    first = Order.objects.create(note="a", customer=ann)
    Order.objects.create(note="b", customer=ann, replaces=first)
    GiftOrder.objects.create(note="c", customer=ann)

    model.objects.all().delete()

    assert sorted(stored("data")) == [["a", "Ann"], ["b", "Ann"], ["c", "Ann"]]


def test_a_proxy_that_is_defined_after_the_source_publishes_too():
    class ArchivedOrder(Order):
        class Meta(Base.Meta):
            proxy = True

    ArchivedOrder.objects.create(note="a").delete()

    assert stored("data") == [["a", None]]


def test_deleting_a_child_deletes_its_parent_unless_that_is_kept():
    GiftOrder.objects.create(note="kept").delete(keep_parents=True)
    GiftOrder.objects.create(note="gone").delete()

    assert stored("data") == [["gone", None]]


def test_a_receiver_that_deletes_the_row_again_adds_no_event():
    first = Order.objects.create(note="a", customer=Customer.objects.create(name="Ann"))
    publish_on_delete(Customer)(lambda customer: ("left", customer.name))

    with receiving(post_delete, Order, lambda instance, **arguments: Customer.objects.all().delete()):
        first.customer.delete()

    assert sorted(stored("name")) == ["deleted", "left"]


def test_a_row_that_is_already_gone_or_suppressed_publishes_nothing():
    order, stale = Order.objects.create(), Order.objects.get()

    with suppress_events():
        order.delete()
    stale.delete()

    assert stored("name") == []


def test_a_failed_deletion_publishes_nothing_and_can_be_repeated(autocommit):
    order = Order.objects.create()

    with receiving(post_delete, Order, lambda **arguments: 1 / 0), pytest.raises(ZeroDivisionError):
        order.delete()
    assert stored("name") == []

    order.delete()
    assert stored("name") == ["deleted"]
