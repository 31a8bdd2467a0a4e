"""Reads what a request chooses: ticked rows, all rows that match some filters, or a name."""

from copy import copy
from functools import cached_property
from typing import Any

from django import forms
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.contrib.admin.options import IncorrectLookupParameters
from django.contrib.admin.views.main import SEARCH_VAR
from django.core.exceptions import BadRequest
from django.db.models import QuerySet
from django.http import HttpRequest, QueryDict
from django.utils.http import url_has_allowed_host_and_scheme
from django.utils.translation import gettext

from django_domain_events.admin.base import ReadOnlyAdmin
from django_domain_events.admin.sample import sample_for
from django_domain_events.admin.search import Search
from django_domain_events.exceptions import DomainEventsError
from django_domain_events.operations.ids import read_id

_NOT_FILTERS = (ACTION_CHECKBOX_NAME, "select_across", "next")


class Choice:
    """A list posts its choice. A button has it in its URL, which is all that survives a login."""

    def __init__(self, admin: ReadOnlyAdmin, request: HttpRequest) -> None:
        self._admin, self._request = admin, request
        self.sample = sample_for(request)
        self.parameters = request.GET.copy()
        for name in _NOT_FILTERS:
            self.parameters.pop(name, None)

    def get(self, name: str) -> str:
        return self._request.POST.get(name) or self._request.GET.get(name, "")

    @property
    def is_all_matching(self) -> bool:
        return bool(forms.BooleanField(required=False).clean(self.get("select_across")))

    def rows(self) -> QuerySet[Any]:
        if self.is_all_matching:
            return self.matching
        ticked = self._request.POST.getlist(ACTION_CHECKBOX_NAME) or self._request.GET.getlist(
            ACTION_CHECKBOX_NAME
        )
        if not ticked:
            raise DomainEventsError(gettext("Nothing was chosen, so nothing was changed."))
        if None in (ids := [read_id(text) for text in ticked]):
            raise BadRequest(f"{ACTION_CHECKBOX_NAME} must be ids.")
        # A ticked row may have changed and no longer match the filters. Bypass them, so that the row is
        # reported instead of silently left out.
        return self._admin.get_queryset(self._request).filter(pk__in=ids)

    @property
    def matching(self) -> QuerySet[Any]:
        rows: QuerySet[Any] = self._list.queryset
        return rows

    @property
    def filtered(self) -> QuerySet[Any]:
        """`matching` without the search, which may read only the newest rows and so lose a chosen one."""
        parameters = self.parameters.copy()
        parameters.pop(SEARCH_VAR, None)
        rows: QuerySet[Any] = self._list_with(parameters).queryset
        return rows

    @property
    def search(self) -> Search | None:
        return self._list.search if self.parameters else None

    @property
    def filters_for_question(self) -> dict[str, Any]:
        search = self.search if SEARCH_VAR in self.parameters else None
        if self.is_all_matching:
            return {**(search.filters if search else {}), **self.parameters.dict()}
        # Whoever ticks every row of an incomplete search needs its warning too.
        return {SEARCH_VAR: self.parameters[SEARCH_VAR]} if search and search.limits else {}

    @property
    def filter_descriptions(self) -> list[str]:
        return [text for text, _ in self._list.active_filters] if self.parameters else []

    @property
    def return_url(self) -> str:
        """The URL in `next` if that is on this site, or else the list with its filters."""
        wanted = self.get("next")
        is_local = wanted.startswith("/") and wanted.isprintable()
        if is_local and url_has_allowed_host_and_scheme(wanted, allowed_hosts=None):
            return wanted
        page = self._admin.links.page(str(self._admin.opts.model_name))
        return f"{page}?{self.parameters.urlencode()}" if self.parameters else page

    @cached_property
    def _list(self) -> Any:
        return self._list_with(self.parameters)

    def _list_with(self, parameters: QueryDict) -> Any:
        request = copy(self._request)
        request.GET = parameters  # type: ignore[assignment]
        try:
            return self._admin.get_changelist_instance(request)
        except IncorrectLookupParameters:
            raise BadRequest("A filter in the address is not valid.") from None
