from django.contrib import messages
from django.shortcuts import get_object_or_404, redirect, render

from django_domain_events.models import Delivery, Event
from example_project.orders.forms import BasketForm, CheckoutForm
from example_project.orders.models import Order
from example_project.orders.services import PaymentDeclined, checkout


def checkout_page(request):
    basket = BasketForm(request.GET)
    if not basket.is_valid():
        messages.error(request, "Choose at least one product, and at most 99 of each.")
        return redirect("catalogue")

    form = CheckoutForm(request.POST or None, label_suffix="")
    if form.is_valid():
        try:
            return redirect(checkout(quantities=basket.quantities, **form.cleaned_data))
        except PaymentDeclined as error:
            form.add_error("gift_card", str(error))

    total = sum(product.price * quantity for product, quantity in basket.quantities.items())
    return render(request, "checkout.html", {"form": form, "quantities": basket.quantities, "total": total})


def order_page(request, token):
    order = get_object_or_404(Order, token=token)
    deliveries = Delivery.objects.filter(event__in=Event.objects.about(order)).select_related("event")
    context = {
        "order": order,
        "lines": order.lines.select_related("product"),
        "deliveries": deliveries.order_by("event__published_at", "subscriber"),
    }
    return render(request, "order.html", context)
