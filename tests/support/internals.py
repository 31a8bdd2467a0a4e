"""Steps of the pipeline that the public API only offers as a whole. Tests reach them through here."""

import math
import time
from datetime import timedelta

from django_domain_events.backends import database
from django_domain_events.backends.rows import ClaimRequest, Lease, PartitionUse
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.declarations.subscribers.options import _READERS
from django_domain_events.handling.attempt import Attempt
from django_domain_events.handling.completer import Completer
from django_domain_events.manager.status_file import Stuck
from django_domain_events.manager.supervisor.recovery import WorkerExit, recover
from django_domain_events.models.partitions import PartitionState, PartitionTurn, PartitionWakeup
from django_domain_events.publishing.commit import finish_groups
from django_domain_events.queue import transitions
from django_domain_events.queue.changed_limits import wake_after_changed_limits
from django_domain_events.queue.claims import claim_due, claim_enqueued
from django_domain_events.queue.leases import LeaseIssuer, message_lease
from django_domain_events.queue.messages import TaskMessage
from django_domain_events.queue.partitions.ids import partition_key
from django_domain_events.queue.policy import policy_for
from django_domain_events.queue.polling import poll
from django_domain_events.queue.stranded import mend_stranded
from django_domain_events.runners.inline import InlineRunner, run_claim, run_here
from django_domain_events.runners.remote_worker import run_message
from django_domain_events.runners.slots import Job, Slot
from django_domain_events.testing.clock import SimulatedTime


def claim(name, *, token=7, seconds=30, remote=False, **request):
    """Claim a subscriber's next call, as a worker would."""
    policy = policy_for(get_registry().subscriber(name), remote=remote)
    if "partitions" not in request:
        request["partitions"] = _partition_use(name)
    return claim_due(database(), policy, ClaimRequest(name, Lease(token, seconds), **request))


def _partition_use(name, *, has_met_any=False, **use):
    """As a worker would say, if it has ever seen this subscriber's partitions."""
    has_any = has_met_any or any(
        model.objects.filter(subscriber=name).exists() for model in (PartitionWakeup, PartitionTurn)
    )
    return PartitionUse(**use) if has_any else None


def run(claim):
    """Run a claim's handler in this thread, and store what came of it."""
    return run_claim(InlineRunner(), claim)


def send(name, calls):
    """Claim that many calls for a remote runner, with the token that a manager would give their messages."""
    token = message_lease(policy_for(get_registry().subscriber(name), remote=True).fingerprint).token
    return claim(name, token=token, remote=True, concurrent=True, calls=calls)


def messages(claim):
    """What the remote runner would send for this claim."""
    ids = [[delivery.id for delivery in call] for call in claim.calls]
    return [TaskMessage(claim.db.alias, claim.subscriber.name, claim.lease.token, call) for call in ids]


def run_remotely(claim):
    """Do in this process what a Celery worker does with the claim's messages."""
    for message in messages(claim):
        run_message(message, may_exit=False, finish_groups=finish_groups)


def option_names():
    return set(_READERS)


def needs_lock(name, remote):
    return policy_for(get_registry().subscriber(name), remote=remote).needs_lock


def due(name):
    """What a manager's poll finds for a subscriber: each stored name with work, and whether as suspects."""
    [work] = poll(database(), [get_registry().subscriber(name)]).values()
    kinds = ((False, work.regular), (True, work.suspects))
    return [(stored, isolated) for isolated, due_in in kinds for stored in due_in if due_in[stored] <= 0]


def claim_as_worker(name, *, remote, isolated, use=None, **request):
    """`claim`, with a token of its own and a lease as long as a worker would ask for."""
    policy = policy_for(get_registry().subscriber(name), remote=remote)
    lease = LeaseIssuer().issue(0 if remote else policy.unrenewed_seconds(may_block_heartbeat=isolated))
    request = {"partitions": _partition_use(name, **(use or {})), **request}
    request = ClaimRequest(name, lease, isolated=isolated, **request)
    claim = claim_due(database(), policy, request)
    if claim.preparation:
        assert claim.preparation()
        return claim_due(database(), policy, request)
    return claim


def receive(message):
    """The claim that a remote worker gets for a message."""
    policy = policy_for(get_registry().subscriber(message.subscriber))
    lease = LeaseIssuer().issue(policy.unrenewed_seconds(may_block_heartbeat=True))
    return claim_enqueued(database(), policy, message, lease)


def renew(claim):
    ids = [delivery.id for call in claim.calls for delivery in call]
    transitions.renew(claim.db, claim.lease.token, ids, claim.lease.seconds)


def completer_of(claim):
    completer = Completer(claim.db)
    completer.hold(claim)
    return completer


def run_unstored(claim, call):
    return run_here(Attempt(claim, call))


def run_call(claim, call, completer):
    """Run one of a claim's calls in this thread. Returns the results that were stored."""
    completer.add(claim, run_unstored(claim, call))
    return completer.finish()


def job_of(claim):
    """What a runner makes of a claim."""
    return Job(claim, completer_of(claim), lambda slot: None, release_after=math.inf)


def run_in_slot(job, call):
    """`run_call`, for a call that the job must allow to start. It may also release that call's followers."""
    job.unstarted.remove(call)
    Slot(job).end(call, run_unstored(job.claim, call))
    return job.completer.finish()


def recover_from_stuck(claim, call):
    """What the supervisor does once it has killed the worker with the id 0, in which this call was stuck."""
    name, now = claim.subscriber.name, time.monotonic()
    stuck = Stuck(name, claim.lease.token, [row.id for row in call], now - 2, 1, [], now - 1)
    assert recover(claim.db, WorkerExit(0, 0, [name], False, None, [name], [], {}, [stuck], False, False))


def unblock_all_stranded():
    return mend_stranded(database(), get_registry().subscribers).unblocked


def wake_all_after_changed_limits():
    return wake_after_changed_limits(database(), get_registry().subscribers)


def pass_time(seconds):
    """Move every stored time back, a rate's starts included."""
    SimulatedTime(database(), ticks=False).move(timedelta(seconds=seconds))


def partition_state(text):
    """A queryset of the rows that hold this partition's state."""
    return PartitionState.objects.filter(partition_key=partition_key(text))
