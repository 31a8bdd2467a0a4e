"""Turns an exception into bounded text that every database can store."""

import os
import sys
import sysconfig
import traceback
from collections.abc import Iterable, Iterator, Sequence
from types import FrameType
from typing import NamedTuple

from django_domain_events.text import in_ascii, one_line, printable
from django_domain_events.tracebacks import format_error

SUMMARY_LIMIT, TRACEBACK_LIMIT = 2_000, 20_000
# The width of the columns for an error's class and location.
_NAME_LIMIT = 255

#: File, line and function, outermost first.
Stack = Sequence[tuple[str, int | None, str]]

_OWN_CODE = os.path.dirname(__file__) + os.sep
_HANDLING = _OWN_CODE + "handling" + os.sep
_LIBRARIES = (_OWN_CODE, "<", *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))


class Failure(NamedTuple):
    summary: str
    error_class: str
    location: str
    traceback: str

    def in_ascii(self) -> "Failure":
        return Failure._make(map(in_ascii, self, (SUMMARY_LIMIT, _NAME_LIMIT, _NAME_LIMIT, TRACEBACK_LIMIT)))


def describe_error(error: BaseException, stack: Stack | None = None) -> Failure:
    """Describe `error`.

    `stack` replaces its traceback, for an error that the handler did not raise itself, such as a timeout.
    """
    kind = type(error)
    public = kind.__module__ == "builtins" or kind.__module__.startswith("django_domain_events.")
    error_class = kind.__qualname__ if public else f"{kind.__module__}.{kind.__qualname__}"
    message = message_of(error)
    summary = f"{kind.__name__}: {message}" if message else kind.__name__
    if stack is None:
        stack = stack_of(traceback.walk_tb(error.__traceback__))
        lines = format_error(error)
    else:
        entries = traceback.format_list(
            [traceback.FrameSummary(*frame) for frame in _from_handler_call(stack)]
        )
        lines = ["Traceback (most recent call last):\n", *entries, summary] if stack else [summary]
    # One huge message could push the frames out of the limit. So shorten each line before the whole.
    text = "".join(printable(line, SUMMARY_LIMIT * 2) for line in lines)
    return Failure(
        printable(summary, SUMMARY_LIMIT),
        one_line(error_class, _NAME_LIMIT),
        one_line(_location(stack), _NAME_LIMIT),
        printable(text, TRACEBACK_LIMIT),
    )


def stack_of(frames: Iterable[tuple[FrameType, int | None]]) -> Stack:
    return [(frame.f_code.co_filename, line, frame.f_code.co_name) for frame, line in frames]


def message_of(error: BaseException) -> str:
    try:
        return printable(str(error), SUMMARY_LIMIT)
    except Exception:
        return "(the exception's __str__ failed)"


def release_frames(error: BaseException) -> None:
    """Drop the tracebacks of an error and its causes.

    An error and its frames refer to each other, and that cycle keeps all the handler's variables alive.
    """
    for link in chain_of(error):
        link.with_traceback(None)


def chain_of(error: BaseException | None) -> Iterator[BaseException]:
    for _ in range(10):
        if error is None:
            return
        yield error
        error = error.__context__ if error.__cause__ is None else error.__cause__


def _from_handler_call(stack: Stack) -> Stack:
    """Start where a raised error's traceback would: in the function that `handling.execution.run` calls."""
    inside = [index for index, frame in enumerate(stack) if frame[0].startswith(_HANDLING)]
    return stack[inside[1] :] if len(inside) > 1 else stack


def _location(stack: Stack) -> str:
    """The innermost frame of the project's own code.

    Its path is relative, so it is the same in every deploy.
    """
    if not stack:
        return ""
    file, line, function = ([frame for frame in stack if not frame[0].startswith(_LIBRARIES)] or stack)[-1]
    roots = [root + os.sep for root in map(os.path.abspath, sys.path) if file.startswith(root + os.sep)]
    return f"{file.removeprefix(max(roots, key=len, default=''))}:{line} in {function}"
