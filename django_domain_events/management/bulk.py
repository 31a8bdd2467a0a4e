"""What the subcommands that change many rows share: choose, preview, confirm, run, report."""

from argparse import ArgumentParser
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from django.core.management import CommandError
from django.db.models import Max, QuerySet

from django_domain_events.backends.base import Backend
from django_domain_events.management.filters import Filters, add_filters
from django_domain_events.management.flags import Options, add_change_flags
from django_domain_events.management.terminal import INTERRUPTED, Terminal
from django_domain_events.models import Delivery, Event
from django_domain_events.operations.ids import read_id, read_uuid
from django_domain_events.operations.reach import reachable_deliveries, reachable_events, reaches_whole_system
from django_domain_events.operations.reports import Report
from django_domain_events.operations.selection import M, some_tenants, tenant_column
from django_domain_events.text import as_label, one_line

DELIVERY_NOUNS, EVENT_NOUNS = ("delivery", "deliveries"), ("event", "events")
_TENANTS_NAMED = 5


@dataclass(frozen=True)
class Action:
    verb: str
    past: str
    nouns: tuple[str, str]
    # Words that follow the number of rows, as " to mail.send".
    detail: str = ""
    warning: str = ""

    def of(self, count: int) -> str:
        return f"{count:,} {self.nouns[count != 1]}{self.detail}"


def add_bulk_flags(parser: ArgumentParser, ids: str) -> None:
    parser.add_argument(
        "ids", nargs="*", metavar="ID", help=f"The ids of the {ids}. You can choose by filters instead."
    )
    parser.add_argument(
        "--all", action="store_true", help="Act on everything. Required when no id or filter is given."
    )
    add_change_flags(parser)
    add_filters(parser)


def chosen_deliveries(db: Backend, options: Options, statuses: Sequence[str]) -> QuerySet[Delivery]:
    """The deliveries that the options choose. Without ids or --status, only those with these `statuses`."""
    filters = _filters(db, options)
    if not options["ids"]:
        return _of_one_tenant(_existing_now(filters.deliveries(statuses)), filters)
    ids = [read_delivery_id(text) for text in options["ids"]]
    _require(reachable_deliveries(db), "id", ids)
    return filters.deliveries().filter(id__in=ids)


def chosen_events(db: Backend, options: Options) -> QuerySet[Event]:
    filters = _filters(db, options)
    events = filters.events()
    if not options["ids"]:
        return _of_one_tenant(_existing_now(events), filters)
    if bad := [text for text in options["ids"] if read_uuid(text) is None]:
        raise CommandError(
            f"{bad[0][:100]!r} is not an event's id, which is a UUID. For a name, use --event."
        )
    uuids = [uuid for uuid in map(read_uuid, options["ids"]) if uuid]
    _require(reachable_events(db), "uuid", uuids)
    return events.filter(uuid__in=uuids)


def read_delivery_id(text: str) -> int:
    if (id := read_id(text.strip().removeprefix("#"))) is None:
        raise CommandError(
            f"{text[:100]!r} is not a delivery's id, which is a number. For a name, an event or a cause, "
            "use --subscriber, --event or --cause."
        )
    return id


def perform(
    terminal: Terminal, options: Options, action: Action, preview: Report, steps: Iterable[int]
) -> None:
    """`steps` does the work as it is iterated, and yields how many rows each batch changed."""
    if options["dry_run"] or not preview.changed:
        write_report(terminal, options, action, preview)
        return
    if options["interactive"]:
        terminal.confirm(f"{action.verb.capitalize()} {action.of(preview.changed)}? {action.warning}".strip())
    changed = 0
    try:
        with terminal.progress(preview.changed, action.nouns[1]) as advance:
            for count in steps:
                changed += count
                advance(count)
    except KeyboardInterrupt:
        raise CommandError(
            f"Interrupted. {action.past} {action.of(changed)} so far, and that stays done.",
            returncode=INTERRUPTED,
        ) from None
    write_report(terminal, options, action, preview.with_actual_count(changed))


def write_report(terminal: Terminal, options: Options, action: Action, report: Report) -> None:
    if options["json"]:
        skipped = {reason.value: count for reason, count in report.skipped.items() if count}
        terminal.json({"changed": report.changed, "skipped": skipped, "dry_run": options["dry_run"]})
    elif options["verbosity"]:
        lead = f"Would {action.verb}" if options["dry_run"] else action.past
        terminal.write(
            f"{lead} {action.of(report.changed)}.", terminal.style.SUCCESS if report.changed else None
        )
        for reason, count in (+report.skipped).most_common():
            terminal.write(f"{count:,} skipped: {reason.label}.")


def _filters(db: Backend, options: Options) -> Filters:
    filters = Filters(db, options)
    if not (filters or options["ids"] or options["all"]):
        raise CommandError("Say which rows to act on: give ids or filters, or --all for everything.")
    return filters


def _existing_now(rows: QuerySet[M]) -> QuerySet[M]:
    """Limit the rows to those that exist now.

    More may be published while the person reads the confirmation question, and the answer does not cover
    those.
    """
    newest = rows.model._base_manager.using(rows.db).aggregate(newest=Max("pk"))["newest"]
    return rows.filter(pk__lte=newest or 0)


def _of_one_tenant(rows: QuerySet[M], filters: Filters) -> QuerySet[M]:
    """Raises CommandError if a subject or a target chose the rows of several tenants. Each has its own."""
    if not ((flag := filters.flag_without_tenant) and reaches_whole_system()):
        return rows
    tenants = some_tenants(rows, _TENANTS_NAMED + 1)
    if len(tenants) > 1:
        names = sorted("no tenant" if one is None else f"'{as_label(one)}'" for one in tenants)
        shown = ", ".join(names[:_TENANTS_NAMED]) + " and more" * (len(names) > _TENANTS_NAMED)
        raise CommandError(
            f"{flag} matches in several tenants: {shown}. Say which with --tenant or --no-tenant, which "
            "can be combined and repeated. Nothing was changed."
        )
    # Another tenant's delivery may come to match while the person reads the question.
    return rows.filter(**{tenant_column(rows): tenants[0]}) if tenants else rows


def _require(rows: QuerySet[Any], field: str, wanted: Sequence[object]) -> None:
    found = set(rows.filter(**{f"{field}__in": wanted}).values_list(field, flat=True))
    if missing := [str(id) for id in wanted if id not in found]:
        noun = rows.model._meta.model_name
        raise CommandError(
            one_line(f"There is no {noun} with the id {', '.join(missing)}. Nothing was changed.")
        )
