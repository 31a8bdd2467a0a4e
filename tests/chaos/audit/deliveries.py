"""Each committed event is delivered, in its order, within its limits and in its tenant."""

import bisect
import itertools
from collections import Counter, defaultdict
from types import SimpleNamespace

from django.conf import settings

from django_domain_events.models import Delivery, Event
from tests.chaos import journal
from tests.chaos.ledger.events import QUIET_TENANT, TENANTS, key_of
from tests.chaos.ledger.plans import DOOMED_ATTEMPTS, PLANS
from tests.chaos.ledger.plans.basics import PAUSED, STARTS_PER_SECOND
from tests.chaos.ledger.plans.features import BREAKER
from tests.support.project import most_at_once

_RATE_WINDOW_SECONDS = 3


def check(evidence):
    tenants, runs, effects = evidence.tenants, evidence.runs, evidence.effects
    committed = set(tenants)
    events = Event.objects.filter(name__in=["chaos.placed", "chaos.invoiced", "chaos.packed"])
    stored = Counter((name, data["n"]) for name, data in events.values_list("name", "data"))
    doomed = Delivery.objects.filter(subscriber="doomed")

    lost = doubled = disordered = over_limit = early = probes = past_breaker = 0
    lines = {name: plan for plan in PLANS.values() for name in plan.lines}
    for name, plan in lines.items():
        # These have checks of their own.
        if plan.steps > 1 or "backfill" in plan.options:
            continue
        options, leased = plan.options, _leased(runs[name])
        expected = [n for n in evidence.taken_by(plan) if not plan.gives_up_on(n)]
        if "dedupe_by" in options:
            expected = {(tenants[n], key_of(n)): n for n in expected}.values()
        done = {n for n, tries in runs[name].items() if any(run.ok for run in tries)}
        if options.get("atomic"):
            done = set(effects[name])
            doubled += len(effects[name]) - len(done)
        lost += len(set(expected) - done)
        if "ordered_by" in options and options.get("atomic"):
            disordered += evidence.effects_out_of_order(plan, effects[name])
        elif "ordered_by" in options:
            disordered += evidence.out_of_order(plan, [(run.n, run.started, run.ended) for run in leased])
            disordered += _ahead_of_their_turn(evidence, plan, expected, runs[name])
        # A duplicate's replacement runs when the oldest is due.
        if "delay" in options and "dedupe_by" not in options:
            due = {n: evidence.orders[n].at + options["delay"] for n in expected}
            early += sum(run.started < at for n, at in due.items() for run in runs[name].get(n, ()))
        over_limit += _over_the_concurrency(leased, options.get("concurrency"))
        if partition := options.get("partition"):
            for tenant in set(TENANTS):
                own = [run for run in leased if run.tenant == tenant]
                over_limit += _over_the_concurrency(own, partition.concurrency)
                over_limit += _over_the_rate(own, partition.rate.count) if partition.rate else 0
        if plan.down_for:
            while_open = _while_open(plan, leased)
            probes += len(while_open)
            past_breaker += sum(
                b.started < a.ended + BREAKER.cooldown for a, b in itertools.pairwise(while_open)
            )

    every_run = list(evidence.every_run())
    recovery = journal.moment("recovery")
    figures = {
        "events committed": len(committed),
        "events rolled back": len(journal.numbers("published") - committed),
        "deliveries": ordinary().count(),
        "  to targets": ordinary().exclude(target="").count(),
        "deliveries meant to fail": doomed.count(),
        "atomic effects": sum(map(len, effects.values())),
        "probes of open breakers": probes,
        "repeated runs": sum(
            max(sum(run.ok for run in tries) - plan.steps, 0)
            for name, plan in lines.items()
            if not plan.is_rebuilt
            for tries in runs[name].values()
        ),
    }
    broken = {
        "lost": lost,
        "phantom": len(set().union((n for _, n in stored), *runs.values()) - committed),
        "run for the wrong target": sum(run.subscriber not in lines for run in every_run),
        "doubled atomic effects": doubled + sum(count - 1 for count in stored.values()),
        "out of order": disordered + _out_of_sequence(runs["first"], runs["second"]),
        "over a limit": over_limit + _over_the_rate(_leased(runs["rate"]), STARTS_PER_SECOND),
        "in the wrong tenant": sum(
            not run.tenant == run.active_tenant == tenants[run.n] for run in every_run if run.n in tenants
        ),
        "started before their delay": early,
        "started while paused": sum(
            (run.subscriber, run.tenant) == (PAUSED, QUIET_TENANT) and run.started < recovery
            for run in every_run
        ),
        "started past a breaker": past_breaker,
        "breakers that never opened": sum(
            not journal.has_come(f"{name} opened") for name, plan in PLANS.items() if plan.down_for
        ),
        "failures miscounted": doomed.exclude(status="failed", attempts=DOOMED_ATTEMPTS).count(),
        "deliveries unfinished": unfinished().count(),
    }
    return figures, broken


def ordinary():
    return Delivery.objects.exclude(subscriber="doomed")


def unfinished():
    waiting = Delivery.objects.exclude(status__in=["succeeded", "discarded"])
    return waiting.exclude(subscriber="doomed", status="failed")


def _leased(by_number):
    """The runs that surely kept their lease: no other run has repeated their attempt.

    Order and limits hold as long as leases do, and a frozen worker wakes up in the middle of a handler.
    """
    kept = [
        run
        for tries in by_number.values()
        if len({run.attempt for run in tries}) == len(tries) and all(run.ended for run in tries)
        for run in tries
    ]
    return sorted(kept, key=lambda run: run.started)


def _ahead_of_their_turn(evidence, plan, numbers, by_number):
    """Even a run that a fault repeats, or that has lost its lease, follows a success of the event before."""
    by_key = defaultdict(list)
    for n in sorted(numbers):
        by_key[evidence.tenants[n], plan.key_of(n)].append(n)
    return sum(
        not any(before.ok and before.ended <= run.started for before in by_number.get(earlier, ()))
        for same_key in by_key.values()
        for earlier, n in itertools.pairwise(same_key)
        for run in by_number.get(n, ())
    )


def _out_of_sequence(first, second):
    return sum(
        not any(before.ok and before.ended <= run.started for before in first[n])
        for n, tries in second.items()
        for run in tries
    )


def _while_open(plan, runs):
    """The runs that can only be probes. A call that was claimed earlier starts within half a lease."""
    since = journal.moment(f"{plan.name} opened") + settings.LEASE_SECONDS / 2
    until = journal.moment("recovery")
    return [run for run in runs if run.tenant in plan.down_for and since < run.started < until]


def _over_the_concurrency(runs, limit):
    spans = [SimpleNamespace(at=run.started, ended=run.ended) for run in runs]
    return max(most_at_once(spans) - limit, 0) if limit else 0


def _over_the_rate(runs, per_second):
    """A start is counted at its claim, which it follows by half a lease at most."""
    allowed = per_second * (_RATE_WINDOW_SECONDS + settings.LEASE_SECONDS // 2)
    starts = [run.started for run in runs]
    counts = [bisect.bisect_left(starts, at + _RATE_WINDOW_SECONDS) - i for i, at in enumerate(starts)]
    return max(max(counts, default=0) - allowed, 0)
