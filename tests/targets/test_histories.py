"""Random histories of publishes, failures, lost leases and cancels, under each kind of key."""

import random
from collections import defaultdict

import pytest

from django_domain_events import Partition, RetryPolicy, operations, publish
from django_domain_events.models import Delivery
from django_domain_events.testing import drain
from tests.support import internals


@pytest.mark.parametrize(
    "options",
    [
        {"ordered_by": "key", "partition": Partition(concurrency=1, breaker=True)},
        {"ordered_by": "key", "partition": False, "atomic": True, "concurrency": 2},
        {"ordered_by": "key", "dedupe_by": "key", "partition": "key", "delay": 2},
    ],
    ids=["limits", "no partitions", "duplicates"],
)
def test_each_target_gets_each_keys_events_in_order(notified, small_pages, options):
    chance, handled, wanted = random.Random(len(str(options))), defaultdict(list), defaultdict(list)

    def sometimes(value):
        if chance.random() < 0.2:
            raise ValueError("Not now.")
        return value

    def act(data, context):
        handled[context.tenant, data["key"], context.target].append(sometimes(data["n"]))

    notified(act, targets=lambda data: sometimes(data["to"]), retry=RetryPolicy.fixed(1), **options)
    for n in range(12):
        tenant, key, to = chance.choice([None, "acme"]), chance.randrange(2), chance.sample("abc", 2)
        event = publish("job", {"n": n, "key": key, "to": to}, tenant=tenant)
        claim = internals.claim("job", token=n + 1, seconds=5)
        if claim.preparation:
            claim.preparation()
        elif claim.calls and not claim.calls[0][0].target and chance.random() < 0.4:
            internals.run_unstored(claim, claim.calls[0])
        elif claim.calls:
            internals.run(claim)
        if n % 5 == 4:
            operations.cancel(event)
        else:
            for target in to:
                wanted[tenant, key, target].append(n)
    drain(advance="1 hour", raise_errors=False)

    assert not Delivery.objects.filter(finished_at=None).exists()
    assert handled.keys() == wanted.keys()
    for line, numbers in wanted.items():
        kept = [n for n in numbers if n in handled[line] or n == numbers[-1] or "dedupe_by" not in options]
        assert handled[line] == kept
