"""Stores work that is no event, under a reserved name. Importing this needs loaded apps."""

from datetime import datetime
from typing import Any

from django_domain_events import scope
from django_domain_events.declarations.outgoing import prepare_reserved
from django_domain_events.models import Event
from django_domain_events.publishing.publication import Publication
from django_domain_events.tenancy import current_tenant


def publish_reserved(name: str, data: Any, *, after: datetime | None) -> Event:
    """`publish`, without `suppress_events`, STRICT_NAMES and MAX_CHAIN_DEPTH. Raises InvalidEvent."""
    outgoing = prepare_reserved(name, data)
    with scope.Block(scope.suppressed, lambda: False):
        return Publication(None, after=after, tenant=current_tenant()).publish_one(outgoing)
