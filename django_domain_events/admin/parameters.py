"""Refuses a list's address unless all of it is understood.

Django would drop what it does not understand and show every row, and an action would then reach them all.
"""

from collections.abc import Iterable

from django.contrib.admin.views.main import ERROR_FLAG, IGNORED_PARAMS, PAGE_VAR
from django.core.exceptions import BadRequest
from django.http import HttpRequest
from django.utils.translation import gettext

from django_domain_events.operations.ids import read_id
from django_domain_events.text import close_match


class InvalidParameter(BadRequest):
    """A list shows this error instead of rows. An action answers with status 400, and changes nothing."""

    def __init__(self, name: str, message: str) -> None:
        super().__init__(message)
        self.name = name

    def url_without_it(self, request: HttpRequest) -> str:
        query = request.GET.copy()
        query.pop(self.name, None)
        return f"?{query.urlencode()}"


def check_parameters(request: HttpRequest, filter_names: Iterable[str]) -> None:
    """Raises InvalidParameter for what is wrong with any filter. Each filter checks its own value."""
    filters = sorted(filter_names)
    for name in request.GET:
        if name not in (*filters, *IGNORED_PARAMS, PAGE_VAR, ERROR_FLAG):
            problem = gettext("This list has no filter “%(name)s”.")
            raise InvalidParameter(name, problem % {"name": name} + suggestion(name, filters))
        check_parameter(request, name)


def check_parameter(request: HttpRequest, name: str) -> None:
    """Raises InvalidParameter unless the address gives this parameter one value that can be looked up."""
    values = request.GET.getlist(name)
    if len(set(values)) > 1:
        problem = gettext("The address gives “%(name)s” several values, but it takes only one.")
    elif "\0" in values[0]:
        problem = gettext("The value of “%(name)s” is not valid text.")
    elif name == PAGE_VAR and read_id(values[0]) is None:
        problem = gettext("The value of “%(name)s” is not a page of this list.")
    else:
        return
    raise InvalidParameter(name, problem % {"name": name})


def suggestion(given: str, known: Iterable[str]) -> str:
    """A sentence to append to an error, or nothing when no name is close."""
    match = close_match(given, known)
    return " " + gettext("Did you mean “%s”?") % match if match else ""
