from decimal import Decimal

from django.utils.timezone import localdate

from django_domain_events import operations
from django_domain_events.models import Event
from django_domain_events.testing import assert_subscribes, drain
from example_project.analytics.models import Activity, DailySales, Export
from example_project.analytics.subscribers import count_sales, export_orders, log_activity, send_sales_report
from example_project.inventory.events import StockRanLow


def test_orders_add_up_to_daily_sales(admin_client, order_mugs):
    for quantity in (1, 2, 3):
        order_mugs(quantity)

    drain(subscriber=count_sales)

    assert "€75.00" in admin_client.get("/back-office/").text


def test_the_nightly_report_covers_the_day_before(db, mailoutbox):
    today = localdate()
    DailySales.objects.create(day=today, orders=3, revenue=Decimal("75.00"))

    drain(subscriber=send_sales_report, advance="2 days")

    reports = {mail.subject: mail.body for mail in mailoutbox}
    assert reports[f"Sales of {today}"] == "Orders placed: 3. Value: €75.00."


def test_a_repeated_delivery_is_logged_once(db):
    assert_subscribes(log_activity, StockRanLow(product_id=1, name="Mug", left=2))

    assert Activity.objects.get().subject == "catalogue.product:1"


def test_activity_names_the_request_that_caused_it(client, mug):
    client.post("/checkout/?quantity-mug=1", {"email": "ada@example.com", "address": "12 Mill Lane"})

    drain(subscriber=log_activity)

    assert Activity.objects.get(name="orders.order_placed").request_id


def test_an_export_takes_steps_and_has_each_order_once_even_after_a_replay(admin_client, order_mugs):
    orders = [order_mugs() for _ in range(3)]
    admin_client.post("/back-office/exports/")
    order_mugs()
    link = f"/back-office/exports/orders-{Export.objects.get().pk}.csv"

    for _ in range(2):
        assert drain(subscriber=export_orders) == {"continued": 1}
        assert admin_client.get(link).status_code == 404
        assert drain(subscriber=export_orders, advance="1 minute") == {"continued": 1, "succeeded": 1}
        assert admin_client.get(link).getvalue().decode().split() == [
            "order,status,total",
            *(f"{order.pk},placed,12.50" for order in orders),
        ]
        operations.replay(Event.objects.all(), export_orders, again=True)
