"""The lists' filters. Their choices come from the code and from small tables, never from a DISTINCT."""

from django_domain_events.admin.filters.groups import GroupFilter
from django_domain_events.admin.filters.names import (
    EventNameFilter,
    OwnNameFilter,
    SubjectsFilter,
    SubscriberFilter,
)
from django_domain_events.admin.filters.partitions import PartitionFilter, TargetFilter
from django_domain_events.admin.filters.status import (
    BehindFilter,
    ErrorClassFilter,
    ErrorLocationFilter,
    StatusFilter,
)
from django_domain_events.admin.filters.tenants import TenantFilter
from django_domain_events.admin.filters.times import (
    FailedAttemptFilter,
    OwnTimeFilter,
    SucceededFilter,
    TimeFilter,
)

DELIVERY_FILTERS = (
    StatusFilter,
    TenantFilter,
    SubscriberFilter,
    EventNameFilter,
    TimeFilter,
    SucceededFilter,
    FailedAttemptFilter,
    ErrorClassFilter,
    ErrorLocationFilter,
    BehindFilter,
    PartitionFilter,
    TargetFilter,
    GroupFilter,
)
EVENT_FILTERS = (TenantFilter, OwnNameFilter, OwnTimeFilter, SubjectsFilter)
