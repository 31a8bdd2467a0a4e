"""Counts the followers, to show that the check of order in `deliveries` has met them."""

from tests.chaos.ledger.plans import PLANS


def check(evidence):
    followers = [run for run in evidence.every_run() if run.is_follower]
    atomic = {line for plan in PLANS.values() if plan.options.get("atomic") for line in plan.lines}
    return {
        "followers of busy keys": len(followers),
        "  atomic followers": sum(run.subscriber in atomic for run in followers),
    }, {}
