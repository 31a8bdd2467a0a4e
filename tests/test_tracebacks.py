import traceback

import pytest

from django_domain_events.tracebacks import format_error


def plain(n):
    error = ValueError(f"order {n}")
    error.add_note(f"note {n}")
    raise error


def either_half_of_a_line(n):
    return {1: 1}[n], {2: 2}[n]


def chained(n):
    try:
        try:
            plain(n)
        except ValueError as error:
            raise KeyError(n) from error
    except KeyError:
        plain(n)


def without_its_context(n):
    try:
        plain(n)
    except ValueError:
        raise KeyError(n) from None


def in_a_circle(n):
    first, second = ValueError(n), KeyError(n)
    second.__cause__ = first
    raise first from second


def caused_by_a_group(n):
    raise KeyError(n) from ExceptionGroup("several", [error_of(plain, n)])


def error_of(function, n):
    try:
        function(n)
    except Exception as error:
        return error


@pytest.mark.parametrize(
    "function", [plain, either_half_of_a_line, chained, without_its_context, in_a_circle, caused_by_a_group]
)
def test_an_error_from_a_known_place_still_reads_as_python_formats_it(function):
    for n in (1, 2):
        error = error_of(function, n)
        assert format_error(error) == traceback.format_exception(error)
