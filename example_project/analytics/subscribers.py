from collections import defaultdict
from datetime import timedelta
from typing import Any

from django.conf import settings
from django.core.mail import send_mail
from django.db.models import F
from django.utils.timezone import localdate

from django_domain_events import Continue, DeliveryContext, schedule, subscribe
from example_project.analytics.events import ExportRequested, SalesReportDue
from example_project.analytics.models import Activity, DailySales, Export
from example_project.orders.events import OrderPlaced
from example_project.orders.models import Order

# A real export takes thousands in a step, and does not pause. This one is slow enough to watch.
ORDERS_PER_STEP = 2

schedule("0 3 * * *", SalesReportDue(), catch_up="all")


# This subscribes by pattern, so it gets plain JSON and imports no event class. Rows are keyed by the event's
# UUID, so a repeated delivery is harmless.
@subscribe("orders.*", "inventory.*", "catalogue.*")
async def log_activity(data: Any, context: DeliveryContext) -> None:
    await Activity.objects.aget_or_create(
        event_uuid=context.event_uuid,
        defaults={
            "name": context.name,
            "subject": context.subject or "",
            "request_id": context.metadata.get("request_id", ""),
            "happened_at": context.published_at,
        },
    )


# Every order of a day updates the same row. A batch writes that row once for up to 100 orders.
@subscribe(OrderPlaced, batch=True, group_size=100, atomic=True)
def count_sales(events: list[OrderPlaced]) -> None:
    totals_by_day = defaultdict(list)
    for event in events:
        totals_by_day[localdate(event.placed_at)].append(event.total)
    for day, totals in sorted(totals_by_day.items()):
        DailySales.objects.get_or_create(day=day)
        DailySales.objects.filter(day=day).update(
            orders=F("orders") + len(totals), revenue=F("revenue") + sum(totals)
        )


@subscribe(SalesReportDue)
def send_sales_report(event: SalesReportDue, context: DeliveryContext) -> None:
    # Take the day from the schedule's tick, not the clock, so that a late run still reports the right day.
    day = localdate(context.scheduled_for or context.published_at) - timedelta(days=1)
    sales = DailySales.objects.filter(day=day).first() or DailySales(day=day)
    body = f"Orders placed: {sales.orders}. Value: €{sales.revenue:.2f}."
    send_mail(f"Sales of {day}", body, None, [settings.STAFF_EMAIL])


# Each step's part commits together with its checkpoint, so a crash neither skips nor repeats an order.
@subscribe(ExportRequested, atomic=True)
def export_orders(event: ExportRequested, context: DeliveryContext) -> Continue | None:
    export = Export.objects.get(pk=event.export_id)
    if context.checkpoint is None:
        # A replay starts again, and finds the parts of the earlier run.
        export.parts.all().delete()
    remaining = Order.objects.filter(pk__gt=context.checkpoint or 0, pk__lte=event.last_order_id)
    orders = list(remaining.order_by("pk")[:ORDERS_PER_STEP])
    export.is_finished = not orders
    export.save()
    if export.is_finished:
        return None
    export.parts.create(text="".join(f"{order.pk},{order.status},{order.total}\n" for order in orders))
    return Continue(orders[-1].pk, progress=orders[-1].pk / event.last_order_id, after="1 second")
