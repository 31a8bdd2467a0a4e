"""What the event loop tells the dispatcher about the partitions of a claim."""

from django_domain_events import BackOff, publish_group
from django_domain_events.queue.partitions.call_times import CallTimes
from tests.support import internals


def test_a_call_that_is_released_unstarted_no_longer_counts_as_running(worker):
    async def back_off():
        raise BackOff(60)

    name = worker.subscribe(back_off).name
    publish_group(name, [{}] * 2, tenant="acme", pace=False)
    claim = internals.claim(name, seconds=120, calls=2, concurrent=True)
    times = claim.call_times = CallTimes(claim.clock)
    for call in claim.calls:
        times.start(call)

    finish = worker.start(claim)

    worker.wait_until(lambda: not times.running, "both calls to end")
    finish()
    assert [succeeded for _, _, succeeded in times.ended] == [False]
