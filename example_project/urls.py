from django.conf import settings
from django.contrib import admin
from django.urls import path

from django_domain_events.contrib.webhooks import inbound
from example_project.analytics.views import back_office, download_export, request_export
from example_project.catalogue.views import product_list
from example_project.orders.views import checkout_page, order_page
from example_project.payments.stand_in import payment_page
from example_project.search.views import search

urlpatterns = [
    path("", product_list, name="catalogue"),
    path("search/", search, name="search"),
    path("checkout/", checkout_page, name="checkout"),
    path("orders/<uuid:token>/", order_page, name="order"),
    path("stand-in/pay/<uuid:token>/", payment_page, name="pay"),
    path(
        "hooks/stripe/",
        inbound.Stripe.as_view(secrets=[settings.STRIPE_WEBHOOK_SECRET]),
        name="stripe-webhook",
    ),
    path("back-office/", back_office, name="back-office"),
    path("back-office/exports/", request_export, name="request-export"),
    path("back-office/exports/orders-<int:pk>.csv", download_export, name="export"),
    path("admin/", admin.site.urls),
]
