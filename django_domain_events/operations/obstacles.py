"""Says why work will not run, for every page and message that shows or creates unfinished deliveries."""

from collections.abc import Iterable, Iterator

from django.utils.translation import gettext, ngettext

from django_domain_events.backends import database
from django_domain_events.conf import get_settings
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.models.delivery import WAITING, Delivery
from django_domain_events.operations.managers import manager_statuses
from django_domain_events.operations.partition_totals import partition_totals
from django_domain_events.operations.reach import reaches_whole_system
from django_domain_events.operations.status import listed
from django_domain_events.queue.breakers.state import seconds_held
from django_domain_events.queue.partitions import holds
from django_domain_events.queue.partitions.states import load_states


def obstacles(subscribers: Iterable[str]) -> list[str]:
    """One sentence for each reason why these subscribers' deliveries will not start, even when they are due.

    Takes names as deliveries store them, and makes the same few queries however many there are. Says
    nothing while a tenant is current, because managers and pauses belong to the whole system.
    """
    if not (reaches_whole_system() and (stored := set(subscribers))):
        return []
    db, registry = database(), get_registry()
    now = db.now()
    managers = [manager for manager in manager_statuses(db, now) if manager.alive]
    served = {name for manager in managers for name in manager.subscribers}
    delivered = {name for manager in managers if manager.is_delivering for name in manager.subscribers}
    states = SubscriberState.objects.using(db.alias).filter(holds.held(now)).defer("slots", "starts")
    paused = {state.name for state in states if state.paused}
    gone = {name for name in stored - served if not registry.subscriber(name)}
    found = {
        _gone: gone,
        _unserved: stored - served - gone if managers else set(),
        _stalled: stored & (served - delivered),
        _paused: {name for name in stored if paused.intersection(registry.names_of(name))},
        _open: stored & {state.name for state in states if state.breaker_open_until},
        _backing_off: stored & {state.name for state in states if seconds_held(state, now)},
    }
    sentences = [] if managers else [_no_manager()]
    for sentence, names in found.items():
        if current := sorted({registry.names_of(name)[0] for name in names}):
            sentences.append(sentence(len(current)) % {"names": listed(current)})
    return sentences


def held_partitions(subscribers: Iterable[str]) -> list[str]:
    """A sentence if any of these subscribers has a partition that starts nothing now. Like `obstacles`."""
    if not (reaches_whole_system() and (all_names := {get_registry().names_of(one) for one in subscribers})):
        return []
    db = database()
    totals = partition_totals(db, list(all_names), db.now())
    if not (held := sorted(names[0] for names, one in totals.items() if one.paused or one.held or one.open)):
        return []
    sentence = ngettext(
        "The subscriber %(names)s has partitions that are paused, backing off or behind an open breaker. "
        "Their deliveries wait. To see or resume them, open its Partitions from the overview.",
        "The subscribers %(names)s have partitions that are paused, backing off or behind an open breaker. "
        "Their deliveries wait. To see or resume them, open each one's Partitions from the overview.",
        len(held),
    )
    return [sentence % {"names": listed(held)}]


def partition_obstacles(delivery: Delivery) -> Iterator[str]:
    """Why this delivery's partition will not start it. Makes no query for a delivery that has none."""
    if (
        (key := delivery.partition_key) is None
        or delivery.status not in WAITING
        or not reaches_whole_system()
    ):
        return
    db = database()
    if (state := load_states(db, get_registry().names_of(delivery.subscriber), [key]).get(key)) is None:
        return
    if state.paused:
        yield gettext("Its partition is paused, so it will not run until that is resumed.")
    if state.breaker_open_until:
        yield gettext("The breaker of its partition is open, so only a probe runs until one succeeds.")
    if seconds_held(state, db.now()):
        yield gettext("A handler has raised BackOff, which holds its partition for now.")


def _no_manager() -> str:
    if get_settings().eager:
        return gettext(
            "No event manager is alive. In eager mode, waiting work runs only at the next publish."
        )
    return gettext("No event manager is alive, so nothing will run until one is started.")


def _gone(count: int) -> str:
    return ngettext(
        "The subscriber %(names)s is not in the code, and no live manager has it, so its deliveries will not "
        "run. If it was renamed, add this name to its aliases.",
        "The subscribers %(names)s are not in the code, and no live manager has them, so their deliveries "
        "will not run. If they were renamed, add these names to their aliases.",
        count,
    )


def _unserved(count: int) -> str:
    return ngettext(
        "No live manager serves the subscriber %(names)s, so its deliveries will not run until one does.",
        "No live manager serves the subscribers %(names)s, so their deliveries will not run until one does.",
        count,
    )


def _stalled(count: int) -> str:
    return ngettext(
        "The manager of the subscriber %(names)s is making no progress. Its log says why.",
        "The managers of the subscribers %(names)s are making no progress. Their logs say why.",
        count,
    )


def _open(count: int) -> str:
    return ngettext(
        "The breaker of the subscriber %(names)s is open, so only a probe runs until one succeeds.",
        "The breakers of the subscribers %(names)s are open, so only probes run until they succeed.",
        count,
    )


def _backing_off(count: int) -> str:
    return ngettext(
        "The subscriber %(names)s has raised BackOff, which holds its deliveries for now.",
        "The subscribers %(names)s have raised BackOff, which holds their deliveries for now.",
        count,
    )


def _paused(count: int) -> str:
    return ngettext(
        "The subscriber %(names)s is paused, so its deliveries will not run until it is resumed.",
        "The subscribers %(names)s are paused, so their deliveries will not run until they are resumed.",
        count,
    )
