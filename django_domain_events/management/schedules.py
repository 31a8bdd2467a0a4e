"""How subcommands name schedules, and print them."""

from django.core.management import CommandError

from django_domain_events.backends import database
from django_domain_events.management.flags import Options, reachable_tenant, read_database
from django_domain_events.management.terminal import Terminal
from django_domain_events.models.schedules import StoredSchedule
from django_domain_events.operations.schedules import find_schedule, is_paused, set_schedule_paused
from django_domain_events.operations.status import SystemStatus
from django_domain_events.publishing.stored_ticks import label_of
from django_domain_events.publishing.ticks import runs_schedules
from django_domain_events.tenancy import CURRENT
from django_domain_events.text import as_short_label, one_line


def switch_schedules(options: Options, *, paused: bool) -> tuple[list[str], int]:
    """Pause or resume the schedules of --schedule. Returns a line for each, and how many have changed."""
    if options["names"] or options["subscriber"] or options["partition"] is not None or options["shared"]:
        raise CommandError("--schedule takes no subscriber, --partition or --shared.")
    db = read_database(options)
    if not runs_schedules(db):
        raise CommandError(f"Schedules are in the database {database().alias!r}. Leave out --database.")
    names = [options["schedule"]] if isinstance(options["schedule"], str) else options["schedule"]
    tenant = CURRENT if options["tenant"] is None else reachable_tenant(options["tenant"])
    # All are looked up first, so that one misspelt name changes nothing.
    schedules = [find_schedule(db, name, tenant) for name in dict.fromkeys(names)]
    verb, lines, changed = "pause" if paused else "resume", [], 0
    for one in schedules:
        title = label_of(one) if isinstance(one, StoredSchedule) else one.name
        if is_paused(db, one) != paused if options["dry_run"] else set_schedule_paused(db, one, paused):
            changed += 1
            done = f"Would {verb}" if options["dry_run"] else f"{verb.title()}d"
            lines.append(f"{done} the schedule {title}.")
        else:
            lines.append(f"The schedule {title} is {'paused already' if paused else 'not paused'}.")
    return lines, changed


def write_schedules(terminal: Terminal, status: SystemStatus) -> None:
    if not status.schedules:
        return
    terminal.heading("Schedules")
    rows = [
        (
            *(one.name, one.cron, one.timezone, one.last_tick, one.next_tick),
            one.tenant and as_short_label(one.tenant),
            "paused" if one.paused else one_line(one.error, 200),
        )
        for one in status.schedules
    ]
    terminal.table(["NAME", "CRON", "ZONE", "LAST TICK", "NEXT TICK", "TENANT", "NOTE"], rows)
    total, shown = status.stored_schedules.total, sum(one.id is not None for one in status.schedules)
    if total.value > shown:
        terminal.write(f"These include {shown} of {total} that were made at run time. The admin lists all.")
