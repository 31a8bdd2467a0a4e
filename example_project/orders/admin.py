from django.contrib import admin

from django_domain_events.admin import EventTimelineMixin
from example_project.orders.models import GiftCard, Order


@admin.register(Order)
class OrderAdmin(EventTimelineMixin, admin.ModelAdmin):
    list_display = ["__str__", "email", "address", "total", "status", "placed_at"]
    list_filter = ["status"]
    readonly_fields = ["email", "total", "status", "paid_with", "placed_at"]

    def has_add_permission(self, request):
        return False

    def save_model(self, request, obj, form, change):
        # Saving every field could overwrite a status that the saga has just set.
        obj.save(update_fields=form.changed_data)


admin.site.register(GiftCard, list_display=["code", "balance"])
