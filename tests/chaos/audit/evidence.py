"""What the ledger and the journal say, read once for all checks."""

import itertools
from collections import Counter, defaultdict

from tests.chaos import journal
from tests.chaos.ledger.events import Settled, key_of
from tests.chaos.ledger.models import Effect, Order


class Evidence:
    def __init__(self):
        self.orders = Order.objects.in_bulk()
        self.tenants = {n: order.tenant for n, order in self.orders.items()}
        self.runs = journal.runs()
        #: The numbers of each line's effects, in the order of writing.
        self.effects = defaultdict(list)
        for subscriber, n in Effect.objects.order_by("id").values_list("subscriber", "n"):
            self.effects[subscriber].append(n)

    def taken_by(self, plan):
        """The numbers of the committed events that the plan takes, in their order."""
        orders = [order for order in self.orders.values() if order.n % plan.every == 0]
        return sorted(order.n for order in orders if plan.event is not Settled or order.group == order.n)

    def out_of_order(self, spans):
        """`spans` are (number, start, end), by start."""
        by_key = defaultdict(list)
        for span in spans:
            by_key[self.tenants.get(span[0]), key_of(span[0])].append(span)
        pairs = [pair for same_key in by_key.values() for pair in itertools.pairwise(same_key)]
        return sum(n > next_n or ended > next_started for (n, _, ended), (next_n, next_started, _) in pairs)

    def effects_out_of_order(self, numbers):
        return self.out_of_order([(n, at, at) for at, n in enumerate(numbers)])


def compare(expected, found):
    """How many are missing from `found`, and how many it has in excess."""
    expected, found = Counter(expected), Counter(found)
    return (expected - found).total(), (found - expected).total()
