from django_domain_events import publish
from django_domain_events.models.bookkeeping import SubscriberStats


def test_the_statistics_of_many_subscribers_add_to_the_stored_ones(subscriber, start_worker):
    names = [f"s{number}" for number in range(30)]
    for name in names:
        subscriber(name)
    worker = start_worker()

    for _ in range(2):
        for name in names:
            publish(name, {})
        worker.run(3, **dict.fromkeys(names, 0.001))
        worker.completer.finish()

    totals = SubscriberStats.objects.filter(span=SubscriberStats.ALL_TIME)
    assert dict(totals.values_list("subscriber", "succeeded")) == dict.fromkeys(names, 2)
