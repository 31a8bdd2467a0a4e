from contextlib import contextmanager

from django_domain_events.models import Event
from django_domain_events.sources import publish_on_save
from tests.sources.shop import Order


def watch(model=Order, **options):
    """Declare a source that publishes "saved". Returns the list of each call's `before`."""
    calls = []

    @publish_on_save(model, **options)
    def saved(instance, before):
        calls.append(before)
        return "saved", {}

    return calls


def stored(*columns, using="default"):
    return list(Event.objects.using(using).order_by("id").values_list(*columns, flat=len(columns) == 1))


def change(instance, update_fields=None, **values):
    for name, value in values.items():
        setattr(instance, name, value)
    instance.save(update_fields=update_fields)


@contextmanager
def receiving(signal, sender, receiver):
    signal.connect(receiver, sender)
    try:
        yield
    finally:
        signal.disconnect(receiver, sender)
