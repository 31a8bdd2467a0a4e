"""Says why work will not run, for every page and message that shows or creates unfinished deliveries."""

from collections.abc import Iterable

from django.utils.translation import gettext, ngettext

from django_domain_events.backends import database
from django_domain_events.conf import get_settings
from django_domain_events.declarations.discovery import get_registry
from django_domain_events.models.bookkeeping import SubscriberState
from django_domain_events.operations.managers import manager_statuses
from django_domain_events.operations.reach import reaches_whole_system
from django_domain_events.operations.status import listed


def obstacles(subscribers: Iterable[str]) -> list[str]:
    """One sentence for each reason why these subscribers' deliveries will not start, even when they are due.

    Takes names as deliveries store them, and makes the same few queries however many there are. Says
    nothing while a tenant is current, because managers and pauses belong to the whole system.
    """
    if not (reaches_whole_system() and (stored := set(subscribers))):
        return []
    db, registry = database(), get_registry()
    managers = [manager for manager in manager_statuses(db, db.now()) if manager.alive]
    served = {name for manager in managers for name in manager.subscribers}
    delivered = {name for manager in managers if manager.is_delivering for name in manager.subscribers}
    paused = set(SubscriberState.objects.using(db.alias).filter(paused=True).values_list("name", flat=True))
    gone = {name for name in stored - served if not registry.subscriber(name)}
    found = {
        _gone: gone,
        _unserved: stored - served - gone if managers else set(),
        _stalled: stored & (served - delivered),
        _paused: {name for name in stored if paused.intersection(registry.names_of(name))},
    }
    sentences = [] if managers else [_no_manager()]
    for sentence, names in found.items():
        if current := sorted({registry.names_of(name)[0] for name in names}):
            sentences.append(sentence(len(current)) % {"names": listed(current)})
    return sentences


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


def _paused(count: int) -> str:
    return ngettext(
        "The subscriber %(names)s is paused, so its deliveries will not run until it is resumed.",
        "The subscribers %(names)s are paused, so their deliveries will not run until they are resumed.",
        count,
    )
