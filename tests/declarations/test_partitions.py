import pytest
from django.core.exceptions import ImproperlyConfigured

from django_domain_events import CircuitBreaker, DomainEvent, Partition, subscribe
from django_domain_events.checks import check_settings
from django_domain_events.declarations.subscribers.rates import Rate


def handle(event):
    pass


def carrier_of(event):
    return event["carrier"]


async def carrier_later(event):
    pass


@pytest.fixture
def declare(registry):
    def declare(event="parcel.ready", **options):
        subscribe(event, **options)(handle)
        return registry.subscribers[-1]

    return declare


@pytest.mark.parametrize(
    ("options", "meaning"),
    [
        ({}, Partition()),
        ({"partition": True}, Partition()),
        ({"partition": None}, Partition()),
        ({"partition": False}, None),
        ({"partition": "carrier"}, Partition(by="carrier")),
        ({"partition": carrier_of}, Partition(by=carrier_of)),
    ],
)
def test_the_short_forms_are_read(declare, options, meaning):
    assert declare(**options).partition == meaning


def test_a_partitions_limits_are_read_as_a_subscribers_are():
    partition = Partition(concurrency=2, rate="10 per second", breaker=True)

    assert (partition.concurrency, partition.rate, partition.breaker) == (2, Rate(10, 1), CircuitBreaker())
    with pytest.raises(AttributeError):
        partition.concurrency = 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": ""}, "by must be a field name or a function"),
        ({"by": ["carrier", "region"]}, "by must be a field name or a function"),
        ({"by": lambda: 1}, "by must be a function of one event"),
        ({"by": carrier_later}, "cannot be async"),
        ({"concurrency": 0}, "concurrency must be a whole number above zero"),
        ({"concurrency": True}, "concurrency must be a whole number above zero"),
        ({"rate": 10}, "100/minute"),
        ({"breaker": 5}, "breaker must be True, False or a CircuitBreaker"),
        ({"breaker": CircuitBreaker}, "breaker must be True, False or a CircuitBreaker"),
    ],
)
def test_a_bad_option_of_a_partition_is_refused(options, message):
    with pytest.raises(ImproperlyConfigured, match=f"^Partition: .*{message}"):
        Partition(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"partition": 4}, r"Partition\(...\) or False, not 4"),
        ({"partition": {"by": "carrier"}}, r"Partition\(...\) or False"),
        ({"partition": Partition}, r"Partition\(...\) or False"),
        ({"partition": ""}, "partition must be a field name"),
        ({"partition": carrier_later}, "cannot be async"),
        ({"partitions": "carrier"}, "Did you mean 'partition'"),
        ({"partition": "carrier", "ordered_by": "id"}, "`by` and ordered_by need the same key"),
        ({"partition": carrier_of, "dedupe_by": "carrier"}, "`by` and dedupe_by need the same key"),
    ],
)
def test_a_bad_partition_is_refused_with_the_handler_and_the_reason(declare, registry, options, message):
    with pytest.raises(ImproperlyConfigured, match=rf"^Subscriber \S+\.handle: .*{message}"):
        declare(**options)
    assert registry.subscribers == ()


@pytest.mark.parametrize(
    "options",
    [
        {"partition": carrier_of, "ordered_by": carrier_of, "dedupe_by": carrier_of},
        {"partition": Partition(concurrency=1), "ordered_by": "id"},
        {"partition": "carrier", "sequential": True},
        {"partition": "carrier", "batch": True, "atomic": True, "concurrency": 2, "rate": "1/s"},
    ],
)
def test_other_options_combine_with_a_partition(declare, options):
    assert declare(**options).partition is not None


def test_a_field_that_the_event_lacks_is_refused(declare):
    class Ready(DomainEvent, name="parcel.ready"):
        carrier: str

    with pytest.raises(ImproperlyConfigured, match=r"partition names the field 'carier'.*mean 'carrier'"):
        declare(Ready, partition="carier")
    with pytest.raises(ImproperlyConfigured, match="Leave out `by` to partition by tenant"):
        declare(Ready, name="other", partition="tenant")


def test_a_subscribers_own_partition_replaces_the_default_one(declare, settings):
    settings.DOMAIN_EVENTS = {"SUBSCRIBER_DEFAULTS": {"partition": Partition("carrier", concurrency=2)}}

    assert declare(name="a").partition == Partition("carrier", concurrency=2)
    assert declare(name="b", partition=False, ordered_by="id").partition is None
    assert declare(name="c", partition=True, ordered_by="id").partition == Partition()


@pytest.mark.parametrize(
    ("default", "own"),
    [({"partition": "carrier"}, {"ordered_by": "id"}), ({"ordered_by": "id"}, {"partition": "carrier"})],
)
def test_a_default_that_conflicts_with_a_subscribers_key_is_named(declare, settings, default, own):
    settings.DOMAIN_EVENTS = {"SUBSCRIBER_DEFAULTS": default}

    with pytest.raises(
        ImproperlyConfigured, match=rf"same key.* {next(iter(default))} comes from SUBSCRIBER_DEF"
    ):
        declare(**own)


@pytest.mark.parametrize(
    ("defaults", "message"),
    [
        ({"partition": 4}, "partition must be"),
        ({"partition": "carrier", "dedupe_by": "id"}, "`by` and dedupe_by need the same key"),
    ],
)
def test_bad_defaults_stop_a_subscriber_and_fail_the_system_check(declare, settings, defaults, message):
    settings.DOMAIN_EVENTS = {"SUBSCRIBER_DEFAULTS": defaults}

    with pytest.raises(ImproperlyConfigured, match=f"SUBSCRIBER_DEFAULTS.*{message}"):
        declare()
    assert [problem.id for problem in check_settings()] == ["domain_events.E004"]
