"""Formats tracebacks as Python does, but each path through the code only once.

Finding a frame's source line and marking its columns takes far longer than a call that fails at once, and an
outage makes thousands of calls fail in the same place.
"""

import traceback
from types import TracebackType

_HEADING = "Traceback (most recent call last):\n"
_CAUSE = "\nThe above exception was the direct cause of the following exception:\n\n"
_CONTEXT = "\nDuring handling of the above exception, another exception occurred:\n\n"
_MOST_REMEMBERED = 100

# By the file, function, line and instruction of each frame. Any thread may add to it or clear it.
_formatted: dict[tuple[tuple[str, str, int, int], ...], list[str]] = {}


def format_error(error: BaseException) -> list[str]:
    """What `traceback.format_exception` returns."""
    lines: list[str] = []
    # With no frames, this only follows the chain of causes, and ends it where it runs in a circle.
    link, described = error, traceback.TracebackException.from_exception(error, limit=0, compact=True)
    while not isinstance(link, BaseExceptionGroup):
        lines[:0] = [*_format_frames(link.__traceback__), *described.format_exception_only()]
        if described.__cause__ is not None and link.__cause__ is not None:
            link, described, joint = link.__cause__, described.__cause__, _CAUSE
        elif described.__context__ is not None and link.__context__ is not None:
            link, described, joint = link.__context__, described.__context__, _CONTEXT
        else:
            return lines
        lines.insert(0, joint)
    return traceback.format_exception(error)


def _format_frames(first: TracebackType | None) -> list[str]:
    path, entry = [], first
    while entry is not None:
        code = entry.tb_frame.f_code
        path.append((code.co_filename, code.co_name, entry.tb_lineno, entry.tb_lasti))
        entry = entry.tb_next
    if (lines := _formatted.get(key := tuple(path))) is None:
        if len(_formatted) >= _MOST_REMEMBERED:
            _formatted.clear()
        lines = _formatted[key] = traceback.format_tb(first)
    return [_HEADING, *lines] if lines else []
