from argparse import ArgumentParser

from django_domain_events.management.flags import (
    Options,
    add_common_flags,
    add_limit_flag,
    read_database,
    read_limit,
)
from django_domain_events.management.partitions import (
    add_partition_flags,
    partition_json,
    read_partition_flags,
    report_json,
    write_partitions,
    write_report,
)
from django_domain_events.management.terminal import Terminal
from django_domain_events.operations.partition_status import partition_report, partition_status
from django_domain_events.operations.partition_totals import partition_totals
from django_domain_events.operations.selection import subscriber_names

HELP = "Show a subscriber's busiest partitions, and those that are held or have their own limits."


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", metavar="SUBSCRIBER", help="A subscriber's name or alias.")
    add_partition_flags(parser)
    add_limit_flag(parser, 50)
    add_common_flags(parser)


def run(terminal: Terminal, options: Options) -> None:
    limit, db = read_limit(options), read_database(options)
    names, now = subscriber_names(db, options["name"]), db.now()
    if (partition := read_partition_flags(names[0], options)) is not None:
        one = partition_status(db, names, partition, now)
        if options["json"]:
            terminal.json(partition_json(one))
        else:
            write_partitions(terminal, [one], now)
        return
    report, totals = partition_report(db, names, now, limit), partition_totals(db, [names], now)[names]
    if options["json"]:
        terminal.json(report_json(report, totals))
    elif report.busiest or report.restricted:
        write_report(terminal, names[0], report, totals, now)
    else:
        terminal.write(f"No partition of {names[0]} has due deliveries, is held or has its own limits.")
