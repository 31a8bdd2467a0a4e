from django.db import transaction
from django.db.models import Q

from django_domain_events import operations
from django_domain_events.models import Event
from example_project.notifications.models import SentMail
from example_project.orders.models import Order


@transaction.atomic
def forget_customer(email):
    """Remove all that names this customer. Returns the numbers of orders, mails and events."""
    # An event holds its own copy of the email, and may outlive its order. So look in the data, not for the
    # orders' subjects. Erasing also cancels waiting deliveries, such as a mail that is being retried.
    events = operations.erase(Event.objects.filter(data__email__iexact=email))
    _, orders = Order.objects.filter(email__iexact=email).delete()
    # The staff's alert about a large order starts with the customer's email.
    mails, _ = SentMail.objects.filter(
        Q(recipients__iexact=email) | Q(body__istartswith=f"{email} ")
    ).delete()
    return orders.get(Order._meta.label, 0), mails, events
