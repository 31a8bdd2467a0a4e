"""Finds the groups whose work is done, and closes them.

A group notes one delivery that holds it. While that one does, asking about the group costs one lookup. Once
it has ended, a check reads on from there until it meets another, or has read every member and found none.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from uuid import UUID

from django.db import InterfaceError, OperationalError
from django.db.models import OuterRef, Q, QuerySet, Subquery, Value
from django.db.models.functions import Coalesce

from django_domain_events.backends.base import Backend, chunks
from django_domain_events.models import Delivery, Event
from django_domain_events.models.delivery import DONE, Status
from django_domain_events.models.group import OpenGroup
from django_domain_events.queue.groups.closing import close
from django_domain_events.queue.groups.progress import by_status, late_holder, read_pages

logger = logging.getLogger("django_domain_events")

_SWEPT_AT_ONCE = 50


class GroupChecker:
    """Belongs to one thread. `ask` and `sweep` only note what `step` or `finish` will do."""

    def __init__(self, db: Backend, on_published: Callable[[Backend, Event], None]) -> None:
        self.has_published = False
        self._db, self._on_published = db, on_published
        self._groups = OpenGroup.objects.using(db.alias)
        self._asked: set[UUID] = set()
        self._checks: dict[UUID, Iterator[None]] = {}
        # The id of the group behind which the sweep goes on. None between sweeps.
        self._swept_until: int | None = None

    def ask(self, uuids: Iterable[UUID]) -> None:
        """Call this after the commit that has ended deliveries of these groups."""
        self._asked.update(uuids)

    def sweep(self) -> None:
        """Ask about all groups, for the ends that nobody has told of."""
        self._swept_until = self._swept_until or 0

    def has_work(self) -> bool:
        return bool(self._asked or self._checks) or self._swept_until is not None

    def finish(self) -> None:
        while self.has_work():
            self.step()

    def step(self) -> None:
        """Each check reads one page, so a large group does not hold up the small ones."""
        self._begin_checks()
        for uuid in list(self._checks):
            # Taken out first, so a check that raises is dropped. A later sweep repeats it.
            check = self._checks.pop(uuid)
            for _ in check:
                self._checks[uuid] = check
                break

    def _begin_checks(self) -> None:
        # A check under way may have read the delivery before it ended, so its group stays asked about.
        for uuids in chunks(list(self._asked.difference(self._checks))):
            self._begin(self._unheld().filter(uuid__in=uuids))
            self._asked.difference_update(uuids)
        if self._swept_until is not None:
            found = self._begin(
                self._unheld().filter(id__gt=self._swept_until).order_by("id")[:_SWEPT_AT_ONCE]
            )
            self._swept_until = found[-1].id if len(found) == _SWEPT_AT_ONCE else None

    def _begin(self, groups: QuerySet[OpenGroup]) -> list[OpenGroup]:
        with self._db.read_committed():
            found = list(groups.defer("data", "subscribers"))
        for group in found:
            self._checks.setdefault(group.uuid, self._check_alone(group))
        return found

    def _unheld(self) -> QuerySet[OpenGroup]:
        """The groups whose noted delivery has ended, or that have noted none."""
        status = Subquery(Delivery.objects.filter(id=OuterRef("held_by")).values("status"))
        groups = self._groups.alias(noted=Coalesce(status, Value(Status.SUCCEEDED.value)))
        return groups.filter(Q(noted__in=DONE) | Q(despite_failures=True, noted=Status.FAILED))

    def _check_alone(self, group: OpenGroup) -> Iterator[None]:
        """`_check`, but only trouble with the database itself reaches the checks of other groups."""
        try:
            yield from self._check(group)
        except (InterfaceError, OperationalError):
            raise
        except Exception:
            logger.exception("The group of %s %s could not be checked.", group.name, group.uuid)

    def _check(self, group: OpenGroup) -> Iterator[None]:
        """Yields after each page."""
        counts: Counter[str] = Counter()
        for top, tallies in read_pages(self._db, group):
            if holding := [tally.newest for tally in tallies if group.is_held_by(tally.status)]:
                # The newest is the likeliest to end last, which saves the most checks.
                self._note(group, held_by=max(holding), resume_at=top)
                return
            counts += by_status(tallies)
            yield
        if holder := late_holder(self._db, group):
            self._note(group, held_by=holder)
        elif event := close(self._db, group, counts):
            self.has_published = True
            self._on_published(self._db, event)

    def _note(self, group: OpenGroup, **hints: int) -> None:
        with self._db.writing():
            # An erase that has not committed must not hold up other groups.
            if self._groups.filter(id=group.id).select_for_update(skip_locked=True).values_list("id"):
                self._groups.filter(id=group.id).update(**hints)
