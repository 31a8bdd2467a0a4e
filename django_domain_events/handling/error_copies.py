"""Makes an exception from a stored error, for `on_failure`, when the original has ended with its process."""

import builtins
import sys
from contextlib import suppress
from functools import reduce

from django_domain_events import exceptions


def copy_of_error(error_class: str, summary: str) -> BaseException:
    """It has the original's class and message, and no other attributes.

    A DomainEventsError stands in for a class that is not imported, or that needs more for its message.
    """
    if kind := _imported_class(error_class):
        with suppress(Exception):
            copy = kind.__new__(kind)
            copy.args = (message,) if (message := summary.partition(": ")[2]) else ()
            str(copy)
            return copy
    return exceptions.DomainEventsError(summary)


def _imported_class(name: str) -> type[BaseException] | None:
    parts = name.split(".")
    # Python's own errors and the app's are stored without their module.
    places: list[tuple[object, list[str]]] = [(module, parts) for module in (builtins, exceptions)]
    places += [(sys.modules.get(".".join(parts[:cut])), parts[cut:]) for cut in range(1, len(parts))]
    for module, path in places:
        found = reduce(lambda owner, part: getattr(owner, part, None), path, module)
        if isinstance(found, type) and issubclass(found, BaseException):
            return found
    return None
