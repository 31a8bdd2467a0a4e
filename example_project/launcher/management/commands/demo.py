import json
import time
import uuid
from datetime import timedelta
from io import StringIO

from django.conf import settings
from django.core.management import BaseCommand, CommandError, call_command
from django.db import connection
from django.db.models import Q
from django.utils import timezone

from django_domain_events import event_metadata, operations, publish
from django_domain_events.models import Delivery, Event
from example_project.catalogue.models import Product
from example_project.integrations.stand_in import running_accountant
from example_project.inventory.models import Stock
from example_project.launcher.manager_process import running_manager
from example_project.launcher.sample_data import load_sample_data
from example_project.launcher.web_server import running_shop
from example_project.orders.events import PaymentOverdue
from example_project.orders.models import GiftCard, Order
from example_project.orders.services import PaymentDeclined, checkout
from example_project.payments.stand_in import send_webhook
from example_project.shipping.stand_in import outage

TIMEOUT_SECONDS = 45
BOOKING = "shipping.book_shipment"


class Command(BaseCommand):
    help = "Place a few orders, run a manager, and show what became of each delivery."

    def handle(self, **options):
        # Metadata is inherited by the events that handlers publish, so this finds all of this run's.
        run = uuid.uuid4().hex
        self.events = Event.objects.filter(metadata__demo=run)
        self.deliveries = Delivery.objects.filter(event__metadata__demo=run)

        self.heading(f"1. Migrate {connection.display_name}: {connection.settings_dict['NAME']}")
        call_command("migrate", verbosity=0)
        load_sample_data()
        GiftCard.objects.update_or_create(code="DEMO", defaults={"balance": 1000})

        self.heading("2. Place orders. No manager runs yet, so their events wait in the database")
        with event_metadata(demo=run):
            undeliverable, punctual, late = self.place_orders()

        self.heading("3. Start `manage.py run_event_manager`. The shipping partner is flaky on purpose")
        try:
            with running_manager() as manager:
                self.wait_until_finished(manager, self.deliveries)
                self.heading("4. What became of the first three orders: shipped, cancelled, and stuck")
                unpaid = Event.objects.about(punctual) | Event.objects.about(late)
                self.show(self.deliveries.exclude(event__in=unpaid), "event__subject")

                self.heading(f"5. Correct the address of order {undeliverable.pk}, and retry what failed")
                self.correct_and_retry(undeliverable, manager)

                self.heading("6. The shipping partner goes down, and six orders come in")
                with event_metadata(demo=run):
                    self.sit_out_an_outage(manager)

                with running_shop() as port:
                    self.heading(f"7. {punctual} is paid: a webhook comes in, and two go out")
                    self.pay_by_webhook(punctual, manager, port)

                    self.heading(f"8. {late} misses its deadline, and is paid too late")
                    self.pay_too_late(late, manager, port)
        except KeyboardInterrupt:
            raise CommandError("Interrupted.", returncode=130) from None

        if self.deliveries.filter(status="failed").exists():
            raise CommandError("Some deliveries have still not succeeded.")
        self.heading("Next: `make serve` runs the shop and its admin, where you can browse these events.")

    def place_orders(self):
        self.place("ada@example.com", "12 Mill Lane, Leeds", gift_card="DEMO", beans=2, mug=1)
        stored = self.events.count()
        try:
            self.place("bob@example.com", "3 Quay Street, Cork", gift_card="NO-SUCH-CARD", grinder=1)
        except PaymentDeclined:
            self.say(
                "bob@example.com's gift card is declined after OrderPlaced was published. "
                f"Rolled back: {self.events.count() - stored} events stored."
            )
        self.place("declined@example.com", "5 Bank Street, Bath", kettle=1)
        return (
            self.place("cleo@example.com", "1 Coral Way, Atlantis", gift_card="DEMO", espresso=1),
            self.place("eve@example.com", "2 Abbey Road, York", mug=2),
            self.place("finn@example.com", "9 Long Lane, Derby", grinder=1),
        )

    def place(self, email, address, gift_card="", **skus):
        quantities = {Product.objects.get(sku=sku): quantity for sku, quantity in skus.items()}
        order = checkout(email=email, address=address, quantities=quantities, gift_card=gift_card)
        self.say(f"{order} is placed by {email}, for {order.total} EUR, to {address}.")
        return order

    def correct_and_retry(self, order, manager):
        Order.objects.filter(pk=order.pk).update(address="1 Harbour Road, Bristol")
        failed = list(self.deliveries.filter(status="failed").values_list("pk", flat=True))
        retried = Delivery.objects.filter(pk__in=failed)
        operations.retry(retried)
        self.wait_until_finished(manager, self.deliveries)
        self.show(retried)

    def sit_out_an_outage(self, manager):
        def place_three():
            for _ in range(3):
                self.place("dan@example.com", "8 Canal Street, Leeds", gift_card="DEMO", filters=1)

        bookings = self.deliveries.filter(event__published_at__gte=timezone.now(), subscriber=BOOKING)
        outage.set()
        place_three()
        self.wait_until(is_breaker_open, manager, bookings)
        place_three()
        self.wait_until(lambda: bookings.count() == 6, manager, self.deliveries)
        untried = bookings.filter(attempts=0).count()
        self.say(f"The breaker of {BOOKING} is open. {untried} orders wait without calling the partner.")

        outage.clear()
        self.say("The partner is back. One order is tried, and its success closes the breaker.")
        self.wait_until_finished(manager, self.deliveries)
        self.show(bookings)

    def pay_by_webhook(self, order, manager, port):
        events, deliveries = from_now_on()
        with running_accountant() as received:
            self.say("The payment provider sends its signed webhook twice, as a real one may.")
            for _ in range(2):
                send_webhook(order, shop_port=port)
            self.say(f"Payment events stored: {events.filter(name__startswith='stripe.').count()}.")
            self.wait_until_finished(manager, deliveries)
        self.show(deliveries)
        for body in received:
            self.say(f"The accountant's endpoint checked the signature, and got:\n     {body}")
        if not received:
            raise CommandError("The accountant got no webhook.")

    def pay_too_late(self, order, manager, port):
        _, deliveries = from_now_on()
        stock = Stock.objects.get(product__sku="grinder")
        self.say(f"Rather than wait {settings.PAYMENT_DEADLINE}, the demo publishes PaymentOverdue now.")
        publish(PaymentOverdue(order_id=order.pk))
        send_webhook(order, shop_port=port)
        self.wait_until_finished(manager, deliveries)
        self.show(deliveries)
        order.refresh_from_db()
        after = Stock.objects.get(pk=stock.pk).quantity
        self.say(f"{order} is {order.status}. Grinders in stock: {stock.quantity} before, and {after} now.")

    def wait_until_finished(self, manager, deliveries):
        """Wait for all of them but the payment deadlines."""
        soon = timezone.now() + timedelta(minutes=2)
        busy = deliveries.filter(status__in=["pending", "running", "retrying"]).filter(
            Q(due_at__lt=soon) | Q(due_at=None)
        )
        self.wait_until(lambda: not busy.exists(), manager, busy)

    def wait_until(self, condition, manager, deliveries):
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while not condition():
            if manager.poll() is not None:
                raise CommandError(f"The manager stopped by itself, with exit status {manager.returncode}.")
            if time.monotonic() > deadline:
                self.show(deliveries)
                raise CommandError("These deliveries did not finish in time. Is their subscriber paused?")
            time.sleep(0.1)

    def show(self, deliveries, *sort_by):
        # Leave out the activity log, which takes nearly every event, and the delivery that only looks for an
        # event's endpoints. Each of those gets its own.
        deliveries = deliveries.exclude(subscriber="analytics.log_activity")
        deliveries = deliveries.exclude(subscriber="webhooks.send", target="")
        event = None
        for delivery in deliveries.select_related("event").order_by(
            *sort_by, "event__published_at", "event", "subscriber"
        ):
            if delivery.event != event:
                event = delivery.event
                self.say(" ".join(filter(None, [event.subject, event.name, event.data.get("status")])))
            self.say(f"  {delivery.subscriber:<34} {describe(delivery)}")
            for attempt in delivery.failed_attempts.order_by("pk"):
                self.say(f"      attempt {attempt.number} failed: {attempt.error}")

    def heading(self, text):
        self.stdout.write(f"\n{text}", self.style.MIGRATE_HEADING)
        self.stdout.flush()

    def say(self, text):
        self.stdout.write(f"   {text}")
        self.stdout.flush()


def from_now_on():
    # Metadata does not cross the provider's request, so these events are found by their time.
    events = Event.objects.filter(published_at__gte=timezone.now())
    return events, Delivery.objects.filter(event__in=events)


def is_breaker_open():
    output = StringIO()
    call_command("domain_events", "status", "--json", stdout=output)
    return any(each["open_breaker"] for each in json.loads(output.getvalue())["subscribers"])


def describe(delivery):
    if delivery.status == "pending":
        return f"pending until {timezone.localtime(delivery.due_at):%a %H:%M}"
    if delivery.attempts > 1:
        return f"{delivery.status} on attempt {delivery.attempts}"
    return delivery.status
