"""What the ledger and the journal say, read once for all checks."""

import csv
import itertools
from collections import Counter, defaultdict

from django.conf import settings

from django_domain_events.models import Delivery, Event
from tests.chaos import journal
from tests.chaos.ledger.events import Settled
from tests.chaos.ledger.models import Effect, Order, Parcel


class Evidence:
    def __init__(self):
        self.orders = Order.objects.in_bulk()
        self.tenants = {n: order.tenant for n, order in self.orders.items()}
        self.runs = journal.runs()
        #: The numbers of each line's effects, in the order of writing.
        self.effects = defaultdict(list)
        for subscriber, n in Effect.objects.order_by("id").values_list("subscriber", "n"):
            self.effects[subscriber].append(n)
        self._taken = {}

    def every_run(self):
        return (run for own in self.runs.values() for tries in own.values() for run in tries)

    def taken_by(self, plan):
        """The numbers of the committed events that the plan takes, in their order."""
        if plan.name not in self._taken:
            self._taken[plan.name] = sorted(
                n
                for n, order in self.orders.items()
                if n % plan.every == 0
                and (plan.gets_history or order.version >= plan.since)
                and (plan.event is not Settled or order.group == n)
            )
        return self._taken[plan.name]

    def out_of_order(self, plan, spans):
        """`spans` are (number, start, end), by start."""
        by_key = defaultdict(list)
        for span in spans:
            by_key[self.tenants.get(span[0]), plan.key_of(span[0])].append(span)
        pairs = [pair for same_key in by_key.values() for pair in itertools.pairwise(same_key)]
        return sum(n > next_n or ended > next_started for (n, _, ended), (next_n, next_started, _) in pairs)

    def effects_out_of_order(self, plan, numbers):
        return self.out_of_order(plan, [(n, at, at) for at, n in enumerate(numbers)])


def numbers_and_tenants(name):
    """Of the stored events with this name."""
    return [
        (data["n"], tenant) for data, tenant in Event.objects.filter(name=name).values_list("data", "tenant")
    ]


def save_tables():
    """Put the rows beside the journal, since the run's server is deleted when it ends."""
    for model in (Order, Parcel, Effect, Event, Delivery):
        with open(settings.FOLDER / f"{model._meta.model_name}.csv", "w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(field.attname for field in model._meta.concrete_fields)
            writer.writerows(model.objects.values_list().iterator())


def compare(expected, found):
    """How many are missing from `found`, and how many it has in excess."""
    expected, found = Counter(expected), Counter(found)
    return (expected - found).total(), (found - expected).total()
