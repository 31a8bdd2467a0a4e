"""Which options the histories run with, and which deploys they go through."""

from itertools import combinations

from django_domain_events import CircuitBreaker, RetryPolicy

# The model's unit of time, in seconds. It is far longer than a test, so the real clock decides nothing.
TICK = 600
DEFAULT_RETRY_TICKS, OWN_RETRY_TICKS, OWN_MAX_ATTEMPTS = 1, 2, 2
DELAY_TICKS, LEASE_TICKS, BACK_OFF_TICKS = 2, 0.5, 2
RATE_CALLS, PARTITION_RATE_CALLS, RATE_TICKS = 3, 2, 1.5
BREAKER_FAILURES, COOLDOWN_TICKS, MAX_COOLDOWN_TICKS = 2, 0.75, 2.5
#: The most calls that one claim asks for.
MOST_CALLS = 4
NAME, NEW_NAME = "sync", "renamed"

SETTINGS = {
    "LEASE": LEASE_TICKS * TICK,
    "SUBSCRIBER_DEFAULTS": {"retry": RetryPolicy.fixed(DEFAULT_RETRY_TICKS * TICK, jitter=0)},
    "TENANCY": "tests.support.variable_tenancy.VariableTenancy",
}


def rate_of(calls):
    return f"{calls}/{RATE_TICKS * TICK:.0f} seconds"


# These hold deliveries back or move them, so a third could hide what two do. Each pair runs without one.
MASKING = {
    "ordered_by": "customer",
    "dedupe_by": "customer",
    "sequential": True,
    "concurrency": 2,
    "rate": rate_of(RATE_CALLS),
    "batch": True,
    "delay": DELAY_TICKS * TICK,
    "runner": "celery",
}
OTHERS = {
    "aliases": [NAME],
    "group_size": 3,
    "retry": RetryPolicy.fixed(OWN_RETRY_TICKS * TICK, jitter=0, max_attempts=OWN_MAX_ATTEMPTS),
    "when": lambda data: data["wanted"],
    "atomic": True,
    # Not an option of `subscribe`: the handler is an `async def`.
    "is_async": True,
    "timeout": 20,
    "queue": "slow",
    "weight": 3,
    # Not an option of `subscribe`: most events have a tenant.
    "tenants": True,
}
_BREAKER = CircuitBreaker(BREAKER_FAILURES, COOLDOWN_TICKS * TICK, MAX_COOLDOWN_TICKS * TICK)
# Each runs at least once beside each other option. A `partition_` name is a part of `Partition(...)`.
PARTITIONING = {
    "partition": False,
    "partition_by": "customer",
    "partition_concurrency": 2,
    "partition_rate": rate_of(PARTITION_RATE_CALLS),
    "partition_breaker": _BREAKER,
}
VALUES = MASKING | OTHERS | PARTITIONING | {"breaker": _BREAKER}
REFUSED = [
    {"sequential", "ordered_by"},
    {"sequential", "dedupe_by"},
    {"sequential", "batch"},
    {"atomic", "is_async"},
    *({"partition", name} for name in PARTITIONING if name != "partition"),
]


def options(*names, **values):
    return {name: VALUES[name] for name in names} | values


def pairs_of(names):
    return {frozenset(pair) for pair in combinations(names, 2)}


def is_allowed(names):
    return not any(pair <= set(names) for pair in REFUSED)


def _with_others(bases):
    """Adds each of the other options wherever it makes a new pair."""
    covered = set()
    for base in bases:
        names = list(base)
        for other in OTHERS:
            if is_allowed([*names, other]) and {frozenset([other, name]) for name in names} - covered:
                names.append(other)
        covered |= pairs_of(names)
        yield options(*names)


def all_except(*names):
    return options(*(name for name in VALUES if name not in names))


_LIMITED_PARTITIONS = ("partition_concurrency", "partition_rate", "partition_breaker")

#: Options that stay the same for a whole history.
STEADY = [
    *_with_others(pair for pair in combinations(MASKING, 2) if is_allowed(pair)),
    options("ordered_by", *(name for name in OTHERS if name != "atomic")),
    options("ordered_by", "dedupe_by", "delay"),
    options("ordered_by", "batch", "runner", "group_size"),
    all_except("sequential", "is_async", "partition"),
    options("sequential", "is_async", "tenants", *_LIMITED_PARTITIONS, "partition_by", "breaker"),
    all_except("sequential", "is_async", *_LIMITED_PARTITIONS, "partition_by"),
    options("sequential", "is_async", "tenants", "partition"),
    options("tenants", "partition_concurrency", "batch", "group_size"),
    options("tenants", "partition_rate", "runner"),
    options("tenants", "partition_breaker", "ordered_by"),
    options("tenants", "breaker", "batch"),
]

#: In a deploy's options: at its end, the deliveries are as the first release would have stored them.
FIRST_RELEASE = {"first_release": True}
_BY_ORDER = options(ordered_by="order", dedupe_by="order")
_LIMITS = options("concurrency", "rate", "delay", "when", "retry", "atomic", "timeout", "queue", "weight")

#: The options of one deploy after another.
CHANGING = [
    [options("ordered_by"), options(dedupe_by="order"), options("ordered_by")],
    [options("dedupe_by"), options(dedupe_by="order"), {}],
    [options("ordered_by"), options("dedupe_by"), _BY_ORDER],
    [{}, options("ordered_by"), options(ordered_by="order"), {}],
    [options("ordered_by") | FIRST_RELEASE, options(dedupe_by="order")],
    [options("dedupe_by", "delay") | FIRST_RELEASE, options("dedupe_by", "delay"), options("ordered_by")],
    [options("ordered_by"), options("sequential"), options("ordered_by", "dedupe_by")],
    [options("aliases"), options("aliases", "ordered_by"), options("aliases", ordered_by="order")],
    [options("runner"), options("runner", "batch", "group_size"), options("runner", "is_async"), {}],
    [options("batch"), options("batch", "runner"), _LIMITS, options("batch", "ordered_by")],
    [
        {},
        options("tenants", *_LIMITED_PARTITIONS),
        options("tenants", "partition", "breaker"),
        options("tenants"),
    ],
    [options("tenants", "ordered_by"), options("ordered_by", "partition_by", "partition_rate"), {}],
]


_CHANCES = {"ordered_by": 0.5, "dedupe_by": 0.5, "tenants": 0.7, "partition": 0.1}


def random_deploys(random):
    """One to four deploys with any allowed options."""
    deploys, aliases = [], options("aliases") if random.random() < 0.3 else {}
    for _ in range(random.randint(1, 4)):
        names, key = [], random.choice(["customer", "order"])
        for name in random.sample(sorted(VALUES.keys() - {"aliases"}), len(VALUES) - 1):
            if random.random() < _CHANCES.get(name, 0.3) and is_allowed([*names, name]):
                names.append(name)
        keys = {name: key for name in names if name.endswith("_by")}
        deploys.append(options(*names, **keys) | aliases)
    if random.random() < 0.2:
        deploys[0] = {
            k: v for k, v in deploys[0].items() if k not in (*PARTITIONING, "tenants", "breaker")
        } | FIRST_RELEASE
    return deploys


def describe(deploys):
    def one(given):
        return "+".join(f"{k}={v}" if k.endswith("_by") else k for k, v in given.items()) or "none"

    return ",".join(map(one, deploys))
