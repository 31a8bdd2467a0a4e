"""Publishers are tested by what they publish, without running a subscriber."""

from decimal import Decimal

from django_domain_events import event_metadata
from django_domain_events.models import Delivery
from django_domain_events.testing import assert_not_published, assert_published, capture_events, instance_of
from example_project.orders.events import OrderPlaced, OrderStatusChanged
from example_project.orders.models import GiftCard, Order
from example_project.orders.services import mark_paid, mark_shipped

CHECKOUT = "/checkout/?quantity-mug=2"
CUSTOMER = {"email": "ada@example.com", "address": "12 Mill Lane"}


def test_the_checkout_page_publishes_order_placed(client, mug):
    with assert_published(OrderPlaced, order_id=instance_of(int), total=Decimal("25.00")):
        response = client.post(CHECKOUT, CUSTOMER, follow=True)

    assert "notifications.send_confirmation" in response.text


def test_sending_the_checkout_form_twice_orders_and_charges_once(client, mug):
    GiftCard.objects.create(code="BIRTHDAY", balance=60)
    token = client.get(CHECKOUT).context["form"]["token"].value()

    with capture_events() as events:
        answers = [
            client.post(CHECKOUT, {**CUSTOMER, "gift_card": "BIRTHDAY", "token": token}) for _ in range(2)
        ]

    assert [answer.url for answer in answers] == [Order.objects.get().get_absolute_url()] * 2
    assert (len(events), GiftCard.objects.get().balance) == (2, 35)


def test_the_order_page_shows_an_error_without_the_secret_that_it_quotes(client, order_mugs):
    with event_metadata(api_token="tok-12345"):
        order = order_mugs()
    Delivery.objects.filter(subscriber="shipping.book_shipment").update(
        status="retrying", last_error="ValueError: refused tok-12345"
    )

    assert "ValueError: refused ********" in client.get(order.get_absolute_url()).text


def test_a_gift_card_pays_at_once(client, mug):
    GiftCard.objects.create(code="BIRTHDAY", balance=30)

    with assert_published(OrderStatusChanged, status="paid"):
        client.post(CHECKOUT, {**CUSTOMER, "gift_card": "BIRTHDAY"})

    assert GiftCard.objects.get().balance == 5


def test_a_declined_gift_card_rolls_back_the_order_and_its_event(client, mug):
    GiftCard.objects.create(code="BIRTHDAY", balance=20)

    with assert_not_published(OrderPlaced):
        response = client.post(CHECKOUT, {**CUSTOMER, "gift_card": "BIRTHDAY"})

    assert "does not cover" in response.text
    assert not Order.objects.exists()


def test_an_empty_basket_orders_nothing(client, mug):
    with assert_not_published(OrderPlaced):
        response = client.post("/checkout/?quantity-mug=0", CUSTOMER, follow=True)

    assert "Choose at least one product" in response.text


def test_paying_twice_publishes_once(order_mugs):
    order = order_mugs()

    with capture_events() as events:
        mark_paid(order)
        mark_paid(order)

    assert len(events) == 1


def test_only_a_paid_order_ships(order_mugs):
    order = order_mugs()
    with assert_not_published(OrderStatusChanged):
        mark_shipped(order)

    mark_paid(order)
    with assert_published(OrderStatusChanged, status="shipped"):
        mark_shipped(order)
