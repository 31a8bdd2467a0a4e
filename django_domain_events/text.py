"""Makes users' text safe for every database, log line and terminal."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

#: Stands where the middle of a long text was cut out.
GAP = " [...] "

# Control codes but tab and newline, lone surrogates, and the marks that reorder or break a line.
_UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\u2028-\u202e\u2066-\u2069]")
_DIRECTION_MARKS = re.compile("[\u061c\u200e\u200f]")
_LONGEST_LABEL, _LONGEST_IN_A_LIST = 300, 60


def printable(text: str, limit: int) -> str:
    """Escape what cannot be stored or shown, and cut the middle out of text over `limit` characters."""
    escaped = _UNSAFE.sub(_escaped, _shorten(text, limit))
    return _shorten(escaped, limit)


def one_line(text: str, limit: int = 300) -> str:
    """Like `printable`, on a single line."""
    return printable(_shorten(text, limit).replace("\n", "\\n").replace("\t", " "), limit)


def as_label(text: str) -> str:
    """A tenant or a partition on one line, in which even the invisible marks of direction show."""
    return _DIRECTION_MARKS.sub(_escaped, one_line(text, _LONGEST_LABEL))


def as_short_label(text: str) -> str:
    """Like `as_label`, for a list, where one long text must not push the others out of sight."""
    return _shorten(as_label(text), _LONGEST_IN_A_LIST)


def in_ascii(text: str, limit: int) -> str:
    """Escape every character outside ASCII, for a database that cannot store them."""
    return _shorten(text.encode("ascii", "backslashreplace").decode(), limit)


def close_match(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` most likely means, whatever its letter case."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    matches = get_close_matches(name.casefold(), by_folded, n=1)
    return by_folded[matches[0]] if matches else None


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence to append to an error, or nothing when no name is close."""
    match = close_match(name, known)
    return f" Did you mean {match!r}?" if match else ""


def _escaped(match: re.Match[str]) -> str:
    return ascii(match.group())[1:-1]


def _shorten(text: str, limit: int) -> str:
    if len(text) <= limit:
        return text
    kept = (limit - len(GAP)) // 2
    return text[:kept] + GAP + text[-kept:]
