"""Imports each installed app's declarations, once, and gives out the complete registry."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from django.apps import apps
from django.core.exceptions import ImproperlyConfigured

from django_domain_events.conf import read_settings
from django_domain_events.declarations.app_modules import import_from_apps
from django_domain_events.declarations.registry import Registry, current_registry, using_registry
from django_domain_events.declarations.subscribers.options import read_defaults
from django_domain_events.declarations.validation import check_registry
from django_domain_events.exceptions import DomainEventsError

# Other threads wait on this lock for discovery to end. It is reentrant, so that a module that publishes while
# it is being imported gets an error instead of a deadlock.
_lock = threading.RLock()
_is_running = False
_failure: BaseException | None = None


def get_registry() -> Registry:
    """The complete registry, after running discovery or waiting for it if need be."""
    if not current_registry().is_ready:
        discover()
    return current_registry()


@contextmanager
def scratch_registry(keep: bool = False) -> Iterator[Registry]:
    """Swap in, for all threads, a registry that takes declarations at any time and is then dropped.

    It knows the event types and sources declared so far, and with `keep` the subscribers and schedules too.
    """
    with using_registry(get_registry().scratch_copy(keep=keep)) as scratch:
        inherited = len(scratch.sources)
        try:
            yield scratch
        finally:
            for source in scratch.sources[inherited:]:
                source.disconnect()


def discover() -> None:
    """Import all declarations, unless that is done already. Raises whatever an imported module raises."""
    global _is_running, _failure
    with _lock:
        if current_registry().is_ready:
            return
        if _is_running:
            raise DomainEventsError(
                "Events cannot be published while the `events` and `subscribers` modules are being imported, "
                "because some subscribers are not known yet. Move the call into a function."
            )
        if _failure is not None:
            # Importing again would repeat the declarations that came before the error.
            raise ImproperlyConfigured(f"Loading the subscribers failed earlier: {_failure!r}") from _failure
        apps.check_models_ready()
        _is_running = True
        try:
            _import_and_freeze()
        except BaseException as error:
            _failure = error
            raise
        finally:
            _is_running = False


def _import_and_freeze() -> None:
    # Bad settings are left for the system checks to report. Until they are mended, every use raises.
    settings, problems = read_settings()
    try:
        read_defaults(settings)
        settings_are_valid = not problems
    except ValueError:
        settings_are_valid = False
    registry = current_registry()
    for declare in registry.postponed:
        declare()
    for module_name in settings.discover:
        import_from_apps(module_name)
    registry.sort_subscriptions()
    if settings_are_valid:
        check_registry(registry)
    registry.is_ready = True
