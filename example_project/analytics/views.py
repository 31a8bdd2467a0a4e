from itertools import chain

from django.contrib.admin.views.decorators import staff_member_required
from django.db import transaction
from django.db.models import Max
from django.http import StreamingHttpResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.views.decorators.http import require_POST

from django_domain_events import publish
from example_project.analytics.events import ExportRequested
from example_project.analytics.models import Activity, DailySales, Export
from example_project.notifications.models import SentMail
from example_project.orders.models import Order


@staff_member_required
def back_office(request):
    context = {
        "sales": DailySales.objects.order_by("-day")[:7],
        "exports": Export.objects.order_by("-pk")[:3],
        "mails": SentMail.objects.order_by("-pk")[:15],
        "activities": Activity.objects.order_by("-happened_at")[:15],
    }
    return render(request, "back_office.html", context)


@staff_member_required
@require_POST
@transaction.atomic
def request_export(request):
    last_order_id = Order.objects.aggregate(last=Max("pk"))["last"] or 0
    publish(ExportRequested(export_id=Export.objects.create().pk, last_order_id=last_order_id))
    return redirect("back-office")


@staff_member_required
def download_export(request, pk):
    parts = get_object_or_404(Export, pk=pk, is_finished=True).parts.order_by("pk")
    texts = parts.values_list("text", flat=True).iterator()
    return StreamingHttpResponse(chain(["order,status,total\n"], texts), content_type="text/csv")
