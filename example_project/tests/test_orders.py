"""Publishers are tested by what they publish, without running a subscriber."""

from decimal import Decimal

from django_domain_events import event_metadata
from django_domain_events.models import Delivery
from django_domain_events.testing import assert_not_published, assert_published, capture_events, instance_of
from example_project.orders.events import OrderPlaced
from example_project.orders.models import GiftCard, Order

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
    assert (len(events), GiftCard.objects.get().balance) == (1, 35)


def test_the_order_page_shows_an_error_without_the_secret_that_it_quotes(client, order_mugs):
    with event_metadata(api_token="tok-12345"):
        order = order_mugs()
    Delivery.objects.filter(subscriber="inventory.reserve_stock").update(
        status="retrying", last_error="ValueError: refused tok-12345"
    )

    assert "ValueError: refused ********" in client.get(order.get_absolute_url()).text


def test_a_gift_card_pays_at_once(client, mug):
    GiftCard.objects.create(code="BIRTHDAY", balance=30)

    client.post(CHECKOUT, {**CUSTOMER, "gift_card": "BIRTHDAY"})

    assert (GiftCard.objects.get().balance, Order.objects.get().paid_with) == (5, "gift card")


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
