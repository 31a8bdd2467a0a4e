"""Lists that cost the same however big the table: paged by id, and counted only up to a limit."""

from collections.abc import Iterable
from typing import Any

from django.contrib.admin import ShowFacets
from django.contrib.admin.views.main import PAGE_VAR, SEARCH_VAR, ChangeList
from django.core.exceptions import PermissionDenied
from django.core.paginator import Paginator
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import URLPattern
from django.utils.html import format_html
from django.utils.text import capfirst
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from django_domain_events.admin import themes
from django_domain_events.admin.actions.history import history_context
from django_domain_events.admin.base import (
    VIEW_DELIVERIES,
    ReadOnlyAdmin,
    allowed,
    keep_current_tenant,
    without_request_transaction,
)
from django_domain_events.admin.filters.base import Filter
from django_domain_events.admin.filters.times import ChartFilter, TimeFilter
from django_domain_events.admin.paging import newest_ids, newest_ids_by_event
from django_domain_events.admin.parameters import InvalidParameter, check_parameters
from django_domain_events.admin.sample import sample_for
from django_domain_events.admin.search import Search, search
from django_domain_events.models.delivery import DONE
from django_domain_events.operations.obstacles import obstacles
from django_domain_events.operations.reach import reachable_deliveries, reaches_whole_system
from django_domain_events.templatetags.domain_events_admin import user_text
from django_domain_events.text import as_short_label

COUNT_LIMIT = 1000


class NewestFirstChangeList(ChangeList):
    """Pages by id: the page parameter is the id below which a page starts, so new rows never shift it."""

    model_admin: "TableAdmin"

    def get_filters(self, request: HttpRequest) -> Any:
        check_parameters(request, [spec.parameter_name for spec in self.list_filter])  # type: ignore[union-attr]
        self.request = request
        return super().get_filters(request)

    def get_ordering(self, request: HttpRequest, queryset: QuerySet[Any]) -> list[Any]:
        return ["-pk"]

    def get_results(self, request: HttpRequest) -> None:
        self.search = _searches(request).get(_search_key(request, self.model_admin))
        if reaches_whole_system() and sample_for(request).has_tenants:
            self.search_help_text = gettext("Subject, name, tenant, id or error text")
        before = self.page_num if PAGE_VAR in request.GET else None
        ids = self._newest_ids(request, before)
        shown = ids[: self.list_per_page]
        self.result_list = self.model_admin.rows(self.root_queryset.filter(pk__in=shown).order_by("-pk"))
        self.counted, self.has_more = min(len(ids), COUNT_LIMIT), len(ids) > COUNT_LIMIT
        self.newest_url = None if before is None else self.get_query_string()
        self.older_url = self.get_query_string({PAGE_VAR: shown[-1]}) if len(ids) > len(shown) else None
        # With `multi_page`, a theme would link to page numbers, and our page parameter is an id.
        self.multi_page, self.paginator = False, Paginator(shown, self.list_per_page)
        self.result_count = self.full_result_count = len(ids)
        self.show_full_result_count = self.can_show_all = False
        self.show_admin_actions = bool(shown)

    def _newest_ids(self, request: HttpRequest, before: int | None) -> list[int]:
        limit, used = COUNT_LIMIT + 1, self._used_filters
        older = next(
            (spec for spec in used if isinstance(spec, TimeFilter) and spec.value() == "older"), None
        )
        if older is None:
            return newest_ids(self.queryset, limit, before)
        # Reading the time of every candidate's event is slow. Events are numbered almost in the order of
        # their times, so first go by the numbers alone, and check only the result.
        untimed = self.search.narrow(self.root_queryset) if self.search else self.root_queryset
        for spec in used:
            untimed = untimed if spec is older else spec.queryset(request, untimed)
        last_event = older.last_older_event()
        ids = newest_ids_by_event(untimed, limit, before, last_event)
        if self.queryset.filter(pk__in=ids).count() == len(ids):
            return ids
        return newest_ids_by_event(self.queryset, limit, before, last_event)

    @property
    def search_links(self) -> list[tuple[str, str]]:
        alternatives = self.search.alternatives if self.search else []
        return [(label, self.get_query_string({SEARCH_VAR: text})) for label, text in alternatives]

    @property
    def _used_filters(self) -> list[Filter]:
        return [spec for spec in self.filter_specs if isinstance(spec, Filter) and spec.value() is not None]

    def notices(self) -> list[str]:
        """What the filters have to explain, and why the work on this page will not run."""
        notes = [note for spec in self._used_filters for note in spec.notes(has_rows=bool(self.counted))]
        return notes + self.model_admin.obstacles_of(self.request, self.result_list)

    @property
    def for_search_form(self) -> ChangeList:
        return themes.for_search_form(self)

    @property
    def active_filters(self) -> list[tuple[str, str]]:
        """The description of each filter or search in use, with the URL of the list without it."""
        active = [(spec.description(), str(spec.parameter_name)) for spec in self._used_filters]
        if self.query.strip():
            active.append((gettext("Search: %s") % self.query, SEARCH_VAR))
        return [(text, self.get_query_string({name: None})) for text, name in active]


class TableAdmin(ReadOnlyAdmin):
    """A list with a read-only page for each row."""

    serves_tenants = True
    change_list_template = "admin/domain_events/list.html"
    detail_template: str
    #: The field of a delivery that holds the id of one of this table's rows.
    id_in_deliveries: str
    list_per_page = 50
    show_facets = ShowFacets.NEVER
    sortable_by = ()
    # Django shows the search box if this has any value. `get_search_results` does the searching.
    search_fields = ("id",)
    search_help_text = _("Subject, name, id or error text")

    def reachable(self) -> QuerySet[Any]:
        raise NotImplementedError

    def rows(self, page: QuerySet[Any]) -> QuerySet[Any]:
        """Add what the columns need to one page of rows, and leave the payloads out."""
        raise NotImplementedError

    def detail_context(self, request: HttpRequest, row: Any) -> dict[str, Any]:
        raise NotImplementedError

    def tenant_line(self, tenant: str | None) -> str:
        """For a cell of the list: the row's tenant, as a link to that tenant's rows."""
        if tenant is None or not reaches_whole_system():
            return ""
        url = self.links.page(str(self.opts.model_name), tenant=tenant)
        line = '<a class="de-sub de-tenant" href="{}">{} {}</a>'
        return format_html(line, url, gettext("Tenant:"), user_text(as_short_label(tenant)))

    def obstacles_of(self, request: HttpRequest, rows: Iterable[Any]) -> list[str]:
        """Why these rows' unfinished deliveries will not run."""
        if not allowed(request, VIEW_DELIVERIES):
            return []
        own = reachable_deliveries().filter(**{f"{self.id_in_deliveries}__in": [row.pk for row in rows]})
        return obstacles(own.exclude(status__in=DONE).values_list("subscriber", flat=True))

    def get_queryset(self, request: HttpRequest) -> QuerySet[Any]:
        # This also reads where writes go. A replica could show a row as it was before a button was pressed.
        return self.reachable().order_by("-pk")

    def get_list_filter(self, request: HttpRequest) -> list[Any]:
        specs: Any = super().get_list_filter(request)
        return [spec for spec in specs if reaches_whole_system() or not issubclass(spec, ChartFilter)]

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Any], search_term: str
    ) -> tuple[QuerySet[Any], bool]:
        if not search_term.strip():
            return queryset, False
        # Django builds the list several times for one action. Each time must reach the same rows.
        searches = _searches(request)
        if (key := _search_key(request, self)) not in searches:
            searches[key] = search(request, queryset, search_term)
        return searches[key].narrow(queryset), False

    def get_changelist(self, request: HttpRequest, **kwargs: Any) -> type[ChangeList]:
        return NewestFirstChangeList

    def get_urls(self) -> list[URLPattern]:
        return [without_request_transaction(address) for address in super().get_urls()]

    def lookup_allowed(self, lookup: str, value: str, request: HttpRequest | None = None) -> bool:
        """Allow only our own filters.

        Django allows a lookup on any field, and a lookup into an event's data would reveal redacted values.
        """
        return any(lookup == getattr(spec, "parameter_name", None) for spec in self.list_filter)

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        self.require_view(request)
        context = {**self.navigation_context(request), "title": capfirst(self.opts.verbose_name_plural)}
        try:
            return keep_current_tenant(super().changelist_view(request, context | (extra_context or {})))
        except InvalidParameter as error:
            context |= {"problem": str(error), "name": error.name, "url": error.url_without_it(request)}
            response = self.render(request, "admin/domain_events/invalid_parameter.html", context)
            response.status_code = 400
            return response

    def change_view(
        self, request: HttpRequest, object_id: str, form_url: str = "", extra_context: Any = None
    ) -> HttpResponse:
        self.require_view(request)
        if request.method not in ("GET", "HEAD"):
            raise PermissionDenied
        row = self.get_object(request, object_id)
        if row is None:
            missing = gettext("There is no %(name)s with the id “%(id)s”. It may have been purged.")
            self.message_user(request, missing % {"name": self.opts.verbose_name, "id": object_id}, "warning")
            return HttpResponseRedirect(self.links.page(str(self.opts.model_name)))
        context = {"original": row, "notices": self.obstacles_of(request, [row])}
        context |= self.detail_context(request, row) | (extra_context or {})
        return self.render(request, self.detail_template, context)

    def history_view(self, request: HttpRequest, object_id: str, extra_context: Any = None) -> HttpResponse:
        context = history_context(request, self.get_object(request, object_id))
        return keep_current_tenant(super().history_view(request, object_id, context | (extra_context or {})))


def _searches(request: HttpRequest) -> dict[object, Search]:
    searches: dict[object, Search] = vars(request).setdefault("_domain_events_searches", {})
    return searches


def _search_key(request: HttpRequest, admin: TableAdmin) -> object:
    return admin.model, request.GET.urlencode()
