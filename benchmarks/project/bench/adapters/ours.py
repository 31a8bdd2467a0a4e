"""This package, always at its defaults."""

from django.db.models import Count, Max
from django.utils import timezone

import django_domain_events as events
from bench.neighbours import handlers
from bench.work import handle, payload, spec
from django_domain_events.models import Delivery
from django_domain_events.models.delivery import FailedAttempt

_ON_CELERY = spec.options.get("runner") == "celery"
if _ON_CELERY:
    from bench import celery_app


def _event_class(index):
    class Happened(events.DomainEvent, name=f"bench.happened_{index}"):
        number: int
        key: int
        text: str

    return Happened


def _handler():
    def one(event):
        handle(event.number)

    async def one_async(event):
        handle(event.number)

    def many(batch):
        for event in batch:
            handle(event.number)

    def one_target(event, context):
        handle(int(context.target))

    if spec.targets:
        return one_target
    return many if spec.options.get("batch") else one_async if spec.async_handler else one


def _options():
    options = dict(spec.options)
    if spec.targets:
        options["targets"] = lambda event: range(spec.targets)
    if spec.handler == "fail":
        # So that no second attempt falls within the drain.
        options["retry"] = events.RetryPolicy(initial_delay="1 hour")
    if spec.breaker is not None:
        options["breaker"] = events.CircuitBreaker(**spec.breaker)
    if spec.partition_breaker is not None:
        options["partition"] = events.Partition(breaker=events.CircuitBreaker(**spec.partition_breaker))
        # So that a failed delivery is due again, and only its partition's breaker holds it.
        options["retry"] = events.RetryPolicy(initial_delay=0.001)
    return options


_CLASSES = [_event_class(index) for index in range(spec.subscribers // spec.fan_out)]
for _index in range(spec.subscribers):
    _subscribe = events.subscribe(_CLASSES[_index // spec.fan_out], name=f"bench.s{_index}", **_options())
    _subscribe(_handler())


def _subscribe_neighbour(subscriber):
    def blocking(data, context):
        if data["number"] == handlers.HANGS_ONCE and context.attempt == 1:
            context.set_timeout(1)
            handlers.hang()
        handlers.handle(subscriber, data["number"])

    async def on_the_loop(data):
        handlers.handle(subscriber, data["number"])

    name = _name(subscriber)
    events.subscribe(name, name=name, **subscriber.options)(on_the_loop if subscriber.is_async else blocking)


def _name(subscriber):
    """The name of the subscriber, and of its events."""
    return f"bench.for_{subscriber.name}"


for _subscriber in handlers.SUBSCRIBERS:
    _subscribe_neighbour(_subscriber)


def publish(number, **options):
    if spec.tenants:
        options.setdefault("tenant", f"tenant-{number % spec.tenants}")
    events.publish(_CLASSES[0](**payload(number)), **options)


def publish_many(numbers):
    # A group has one tenant, so trials with more fill their tables in another way.
    options = {"tenant": "tenant-0"} if spec.tenants == 1 else {}
    for index, event_class in enumerate(_CLASSES[: spec.busy]):
        if share := numbers[index :: spec.busy]:
            events.publish_group([event_class(**payload(number)) for number in share], pace=False, **options)


def publish_to(subscriber, payloads):
    if len(payloads) == 1:
        events.publish(_name(subscriber), payloads[0])
    else:
        events.publish_group(_name(subscriber), payloads, pace=False)


def outcomes(subscriber, first):
    """Of the events from this number on: the attempts that did not succeed, and the numbers that did."""
    rows = Delivery.objects.filter(subscriber=_name(subscriber), attempts__gt=0)
    rows = [row for row in rows.values_list("event__data__number", "status", "attempts") if row[0] >= first]
    succeeded = {number for number, status, _ in rows if status == "succeeded"}
    return sum(attempts for _, _, attempts in rows) - len(succeeded), succeeded


def discarded(subscriber):
    return Delivery.objects.filter(subscriber=_name(subscriber), status="discarded").count()


def timed_out(subscriber):
    own = Delivery.objects.filter(subscriber=_name(subscriber))
    return own.filter(failed_attempts__error__contains="HandlerTimeout").exists()


def workers():
    manager = ["django", "run_event_manager"]
    return [celery_app.WORKER, manager] if _ON_CELERY else [manager]


def stored():
    return _own_deliveries().count()


def succeeded():
    found = _own_deliveries().filter(status="succeeded").aggregate(count=Count("*"), last=Max("finished_at"))
    return found["count"], found["last"]


def failed():
    return _own_deliveries().filter(status="failed").count()


def failed_attempts():
    """How many are on record, and a time by which they were. Their own times are from before the write."""
    return FailedAttempt.objects.count(), timezone.now()


def retrying_after_one_failure():
    """How many deliveries wait for their second attempt, with the handler's error and traceback on record."""
    first = FailedAttempt.objects.filter(number=1, error__contains="is down", traceback__contains="_fail")
    return (
        first.filter(delivery__status="retrying", delivery__attempts=1).values("delivery").distinct().count()
    )


def others_waiting():
    return Delivery.objects.filter(id__lte=spec.others, status__in=("pending", "retrying")).count()


def _own_deliveries():
    # The finished rows, or the other tenants' rows, that a trial starts with are numbered from 1.
    return Delivery.objects.filter(id__gt=spec.finished + spec.others)
