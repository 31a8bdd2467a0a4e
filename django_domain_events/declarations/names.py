"""The rules for the names of events, subscribers, queues and schedules, and for `*` patterns."""

import fnmatch
import re
import unicodedata
from collections.abc import Iterable

from django_domain_events.conf import must_be

MAX_NAME_LENGTH = 255
#: A row whose name begins with this is a task of django.tasks, and no event. Such names are reserved:
#: a project cannot publish, declare or subscribe to one, and its patterns match none.
TASK_PREFIX = "django.tasks:"


def is_reserved(name: str) -> bool:
    return name.startswith(TASK_PREFIX)


def read_name(value: object, what: str, *, allow_pattern: bool = False) -> str:
    """The name as a plain `str`. Raises ValueError with the rule that it breaks."""
    if not isinstance(value, str) or not value:
        raise must_be(what, "text that is not empty", value)
    name = str.__str__(value)
    if len(name) > MAX_NAME_LENGTH:
        raise must_be(what, f"at most {MAX_NAME_LENGTH} characters long", name)
    if not name.isprintable():
        raise must_be(what, "free of control characters", name)
    if name != name.strip():
        raise must_be(what, "free of spaces at its start and end", name)
    if "*" in name and not allow_pattern:
        raise must_be(what, "free of '*', which is for a subscriber's patterns", name)
    if is_reserved(name):
        raise must_be(what, f"free of the prefix {TASK_PREFIX!r}, which is reserved for tasks", name)
    return name


def read_aliases(value: object, what: str) -> tuple[str, ...]:
    """Former names. A single one needs no list."""
    aliases = [value] if isinstance(value, str) else value
    if not isinstance(aliases, Iterable):
        raise must_be(what, "a list of former names", value)
    return tuple(read_name(alias, "an alias") for alias in aliases)


def folded(name: str) -> str:
    """The name as MySQL and MariaDB compare it: without case or accents, and with all emoji alike."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    return "".join(min(letter, "\uffff") for letter in letters if not unicodedata.combining(letter))


def compile_patterns(patterns: Iterable[str]) -> re.Pattern[str]:
    """One expression for all the names and patterns. Only `*` is special, and it matches dots too."""
    return re.compile("|".join(map(_expression, patterns)) or "(?!)")


def _expression(pattern: str) -> str:
    expression = fnmatch.translate(pattern.replace("[", "[[]").replace("?", "[?]"))
    return expression if is_reserved(pattern) else f"(?!{re.escape(TASK_PREFIX)}){expression}"


class TakenNames:
    """Refuses a name that a database could mistake for an earlier one."""

    def __init__(self, hint: str) -> None:
        self._hint = hint
        self._owners: dict[str, tuple[str, str]] = {}

    def take(self, names: Iterable[str], owner: str) -> None:
        """Take all the names for `owner`, or none. Raises ValueError."""
        wanted: dict[str, tuple[str, str]] = {}
        for name in names:
            key = folded(name)
            if clash := self._owners.get(key) or wanted.get(key):
                other_name, other_owner = clash
                alike = "" if other_name == name else f" as {other_name!r}, which some databases find equal"
                raise ValueError(f"the name {name!r} is already used by {other_owner}{alike}. {self._hint}")
            wanted[key] = (name, owner)
        self._owners.update(wanted)

    def copy(self) -> "TakenNames":
        copied = TakenNames(self._hint)
        copied._owners = dict(self._owners)
        return copied
