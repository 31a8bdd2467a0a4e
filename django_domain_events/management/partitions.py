"""How subcommands name partitions, and print them."""

from argparse import ArgumentParser
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

from django.core.management import CommandError

from django_domain_events.durations import describe
from django_domain_events.management.flags import Options
from django_domain_events.management.terminal import Terminal
from django_domain_events.operations.partition_names import (
    OMITTED,
    chosen_partition,
    is_partitioned_by_target,
)
from django_domain_events.operations.partition_status import PartitionReport, PartitionStatus, display_name
from django_domain_events.operations.partition_totals import PartitionTotals
from django_domain_events.queue.breakers.state import OpenBreaker
from django_domain_events.queue.partitions.ids import PartitionId


def add_partition_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--partition",
        metavar="TEXT",
        help="The partition's name: a value of the subscriber's `by`, a target or a tenant.",
    )
    add(
        "--tenant",
        metavar="TENANT",
        help="Choose this tenant's partition. If --partition names a target, this is that target's tenant.",
    )
    add(
        "--shared",
        action="store_true",
        help="Choose the partition of the deliveries that have no tenant and no `by` value.",
    )


def read_partition_flags(subscriber: str, options: Options) -> PartitionId | None:
    """None if no flag names one."""
    given = {name: options[name] for name in ("partition", "tenant") if options[name] is not None}
    names_a_target = len(given) == 2 and is_partitioned_by_target(subscriber)
    if len(given) + options["shared"] - names_a_target > 1:
        raise CommandError("Give only one of --partition, --tenant and --shared.")
    for name, value in given.items():
        if value == "":
            raise CommandError(f"--{name}: The value is empty.")
    partition = None if options["shared"] else given.get("partition", OMITTED)
    return chosen_partition(subscriber, partition, given.get("tenant", OMITTED))


def title_of(subscriber: str, partition: PartitionId | None) -> str:
    return subscriber if partition is None else f"{subscriber}, partition {display_name(partition)}"


def hold_notes(breaker: OpenBreaker | None, held_until: datetime | None, now: datetime) -> Iterator[str]:
    """For a subscriber or a partition."""

    def time_until(moment: datetime) -> str:
        return describe(max(round((moment - now).total_seconds()), 1))

    if breaker:
        probe = "probing" if breaker.is_probing else f"probes in {time_until(breaker.probe_at)}"
        yield f"breaker open ({probe})"
    if held_until:
        yield f"backing off for {time_until(held_until)}"


def write_report(
    terminal: Terminal, subscriber: str, report: PartitionReport, totals: PartitionTotals, now: datetime
) -> None:
    if not (rows := list({one.key: one for one in (*report.busiest, *report.restricted)}.values())):
        return
    terminal.heading(f"Partitions of {subscriber}")
    write_partitions(terminal, rows, now)
    if any(totals):
        terminal.write(f"In all: {describe_totals(totals)}.")
    if not report.counted_all:
        terminal.write("There are too many partitions to count each, so the busiest were found by a sample.")


def describe_totals(totals: PartitionTotals) -> str:
    labels = ("paused", "backing off", "with an open breaker", "with their own limits")
    return ", ".join(f"{count:,} {label}" for count, label in zip(totals, labels, strict=True) if count)


def write_partitions(terminal: Terminal, partitions: Sequence[PartitionStatus], now: datetime) -> None:
    rows = [
        (
            None if one.oldest_due_seconds is None else describe(round(one.oldest_due_seconds)),
            ", ".join(_notes(one, now)) or None,
            one.label,
        )
        for one in partitions
    ]
    # The text comes last, where a long one does not push the other columns apart.
    terminal.table(
        ["BACKLOG", "OLDEST", "NOTE", "PARTITION"],
        [(one.backlog, *row) for one, row in zip(partitions, rows, strict=True)],
        right=["BACKLOG", "OLDEST"],
    )


def report_json(report: PartitionReport, totals: PartitionTotals) -> dict[str, Any]:
    return {
        **totals._asdict(),
        "busiest": list(map(partition_json, report.busiest)),
        "restricted": list(map(partition_json, report.restricted)),
        "counted_all": report.counted_all,
    }


def partition_json(one: PartitionStatus) -> dict[str, Any]:
    return {
        "partition": one.text,
        **({} if one.tenant is None else {"tenant": one.tenant}),
        "shared": one.shared,
        "backlog": one.backlog.value,
        "capped": ["backlog"] if one.backlog.capped else [],
        "oldest_due_seconds": one.oldest_due_seconds,
        "paused": one.paused,
        "held_until": one.held_until,
        "open_breaker": one.open_breaker and one.open_breaker._asdict(),
        "own_concurrency": one.own_concurrency,
        "own_rate": one.own_rate,
    }


def _notes(one: PartitionStatus, now: datetime) -> Iterator[str]:
    if one.paused:
        yield "paused"
    yield from hold_notes(one.open_breaker, one.held_until, now)
    if one.own_concurrency:
        yield f"concurrency {one.own_concurrency:,}"
    if one.own_rate:
        yield f"rate {one.own_rate}"
