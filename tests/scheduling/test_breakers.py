import pytest

from django_domain_events import BackOff, CircuitBreaker, operations, publish_group


@pytest.mark.parametrize("concurrent", [False, True])
@pytest.mark.parametrize("error", [ConnectionError(), BackOff("1 hour")], ids=repr)
def test_a_stopped_subscriber_is_not_claimed_until_resume(subscriber, start_worker, concurrent, error):
    subscriber("job", breaker=isinstance(error, ConnectionError) and CircuitBreaker(1, "1 hour"))
    publish_group("job", [{}] * 5, pace=False)
    worker = start_worker(slots=1, concurrent=concurrent)
    worker.runner.error = error
    worker.run(2, job=0.1)
    assert worker.claim_sizes() == [1]

    worker.runner.error = None
    operations.resume("job")
    worker.run(2, job=0.1)

    assert sum(worker.claim_sizes()) >= 5
