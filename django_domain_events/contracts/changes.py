"""Every kind of change to a contract, with its severity and the safe steps."""

from dataclasses import dataclass
from enum import Enum, IntEnum, unique

DATABASE_CHECK = "`domain_events contracts --check --database ALIAS`"

_NEW_VERSION = "Or raise the event's version=, and convert stored data in upgrade()."
_CHECK_FIRST = f"Before you deploy, run {DATABASE_CHECK} against production."
_UPGRADE_FIRST = "If this deploy also upgrades django_domain_events, deploy the upgrade first:"
_THEN_FORCE = f"then remove it, record that with --force, and deploy once {DATABASE_CHECK} passes."


class Severity(IntEnum):
    """In order, from the mildest. Only UNSAFE changes are refused."""

    SAFE = 0
    WARNING = 1
    CANNOT_JUDGE = 2
    UNSAFE = 3


@unique
class Kind(Enum):
    """Each is (severity, what happened, what to do about it)."""

    ADDED_OPTIONAL = (Severity.SAFE, "new optional field", "")
    REMOVED_OPTIONAL = (Severity.SAFE, "optional field removed", "")
    NEW_DEFAULT = (Severity.SAFE, "the default changed from {} to {}", "")
    MADE_OPTIONAL = (
        Severity.SAFE,
        "required field made optional",
        "Keep publishing a value for it until every manager runs this code.",
    )
    MADE_REQUIRED = (
        Severity.WARNING,
        "optional field made required",
        f"Events that were published without a value for it will fail. {_CHECK_FIRST}",
    )
    WIDENED = (
        Severity.WARNING,
        "type widened from {} to {}",
        "Waiting events still fit, but an old manager fails on the new values. "
        "Publish those only once every manager runs this code.",
    )
    NO_LONGER_A_MAP = (
        Severity.WARNING,
        "keys other than the declared fields are no longer described",
        "A handler that gets an instance will not see them in waiting events.",
    )
    ADDED_REQUIRED = (
        Severity.UNSAFE,
        "new required field",
        "Waiting events lack it. Add it with a default and deploy; make it required in a later deploy, "
        f"once the older events are done. {_NEW_VERSION}",
    )
    REMOVED_REQUIRED = (
        Severity.UNSAFE,
        "required field removed",
        "Old managers still need it. Make it optional, stop reading it and deploy; remove it in a later "
        f"deploy. {_NEW_VERSION}",
    )
    RENAMED = (
        Severity.UNSAFE,
        "looks like a rename: gone is {}, new is {}",
        "Waiting events have only the old name, so their value would be lost. Add the new field as "
        "optional, publish both and deploy; remove the old one in a later deploy. "
        f"{_NEW_VERSION} If the fields are unrelated, record the two changes one after the other.",
    )
    NARROWED = (
        Severity.UNSAFE,
        "type narrowed or changed from {} to {}",
        "Waiting events may hold values that no longer fit. Add an optional field of the new type, and "
        f"remove this one in a later deploy. {_NEW_VERSION}",
    )
    UNKNOWN_RULE = (Severity.CANNOT_JUDGE, "{}", f"Waiting events may or may not fit. {_CHECK_FIRST}")

    NEW_EVENT = (Severity.SAFE, "new event", "")
    NEW_SUBSCRIBER = (Severity.SAFE, "new subscriber", "")
    NEW_SUBSCRIPTION = (Severity.SAFE, "now also takes {}", "")
    NEW_NAME = (Severity.SAFE, "renamed from {}, which is now an alias", "")
    NEW_ALIAS = (Severity.SAFE, "new alias {}", "")
    UPGRADED = (
        Severity.SAFE,
        "version {} becomes {}, with upgrade()",
        f"To try upgrade() on the events that are waiting, run {DATABASE_CHECK}.",
    )
    NEW_VERSION = (Severity.SAFE, "version {} becomes {}, without upgrade()", "")
    REMOVED_IN_NEW_VERSION = (Severity.SAFE, "required field removed in a new version", "")
    WIDENED_IN_NEW_VERSION = (Severity.SAFE, "type widened from {} to {} in a new version", "")
    NEW_LIMIT = (
        Severity.SAFE,
        "{} added",
        "The limit applies once every manager runs this code, and then also to waiting deliveries.",
    )
    DROPPED_LIMIT = (Severity.SAFE, "{} removed", "")
    PARTITION_CHANGED = (
        Severity.WARNING,
        "partitions changed from {} to {}",
        "A delivery keeps the partition that it was published with, so the new partitions' turns, limits and "
        f"pauses reach only newer deliveries. {_UPGRADE_FIRST} its first release does not see a delivery "
        "that waits in a partition.",
    )
    NEWLY_DECLARED = (
        Severity.WARNING,
        "declared now, and subscribed to before",
        f"Events that are waiting under this name were never checked against a schema. {_CHECK_FIRST}",
    )
    DROPPED_ALIAS = (
        Severity.WARNING,
        "alias {} removed",
        f"Deliveries that are stored under that name would wait for ever. {_CHECK_FIRST}",
    )
    DROPPED_UPGRADE = (
        Severity.WARNING,
        "upgrade() removed",
        f"Older versions will be read as they were stored. {_CHECK_FIRST}",
    )
    KEY_OPTION_CHANGED = (
        Severity.WARNING,
        "{} changed from {} to {}",
        "Waiting deliveries get the new key, and keep the sequence that they were published with. While old "
        "and new managers both run, each orders by its own key, so deliveries can overlap or be reordered. "
        f"Where order matters, pause the subscriber during the deploy. {_UPGRADE_FIRST} its first release "
        "can drop a delivery with a new key as a duplicate.",
    )
    BACKFILL_ADDED = (
        Severity.WARNING,
        "backfill added",
        "The backfill starts at the subscriber's oldest stored delivery. The subscriber gets each "
        "later event that it has no delivery for, including events of types that it has subscribed "
        f"to since. Its `when` is called again for the events that it declined. {_UPGRADE_FIRST} its "
        "first release purges events that are still to be backfilled.",
    )
    BACKFILL_REMOVED = (
        Severity.WARNING,
        "backfill removed",
        "The backfill's events are still kept from the purge, in case you roll back. Once the "
        "deploy is final, run `domain_events forget_backfill SUBSCRIBER`.",
    )
    DROPPED_PATTERN = (
        Severity.CANNOT_JUDGE,
        "no longer takes undeclared events that match {}",
        f"Only the database knows whether any are waiting. {_CHECK_FIRST}",
    )
    TARGETS_CHANGED = (
        Severity.UNSAFE,
        "targets {}",
        "Old and new managers would disagree on whether a waiting delivery should find the targets "
        "or call the handler. Add the new form as a subscriber with a new name and no alias, and "
        f"give the old one a `when` that is always false. Deploy, {_THEN_FORCE}",
    )
    BACKFILL_RENAMED = (
        Severity.UNSAFE,
        "renamed from {}, and has a backfill",
        "An old manager does not see deliveries under the new name, and would backfill those events "
        "again. First deploy the new name as an alias. In a later deploy, swap the name and the "
        "alias.",
    )
    OLDER_VERSION = (
        Severity.UNSAFE,
        "version {} goes back to {}",
        "Events of the higher version would wait for ever. Raise the version again, and undo the change "
        "in upgrade().",
    )
    REMOVED_EVENT = (
        Severity.UNSAFE,
        "event removed",
        "If it was renamed, put the old name in the aliases= of the new one. "
        f"To remove it, stop publishing it and deploy; {_THEN_FORCE}",
    )
    REMOVED_SUBSCRIBER = (
        Severity.UNSAFE,
        "subscriber removed",
        "Its deliveries would wait for ever. If it was renamed or moved, put the old name in its aliases=. "
        f"To remove it, give it `when=lambda event: False` and deploy; {_THEN_FORCE}",
    )
    REMOVED_SUBSCRIPTION = (
        Severity.UNSAFE,
        "no longer takes {}",
        "Those deliveries would wait for ever. Make its when= false for that event and deploy; "
        f"{_THEN_FORCE}",
    )

    def __init__(self, severity: Severity, template: str, advice: str) -> None:
        self.severity, self.template, self.advice = severity, template, advice


@dataclass(frozen=True)
class Change:
    kind: Kind
    #: The field's path, if the change is about a field.
    path: str = ""
    details: tuple[object, ...] = ()
    #: Such as "event shop.order_placed".
    owner: str = ""

    def __str__(self) -> str:
        location = f"{self.owner}, field {self.path}" if self.path else self.owner
        return f"{location}: {self.kind.template.format(*self.details)}."


def worst(changes: list[Change]) -> Severity:
    return max((change.kind.severity for change in changes), default=Severity.SAFE)
