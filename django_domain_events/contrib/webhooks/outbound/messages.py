"""What a request says: its body and its id."""

from datetime import UTC, datetime
from uuid import UUID, uuid5

import msgspec
from django.utils import timezone


def body_of(name: str, published_at: datetime, data: object) -> bytes:
    """The body that Standard Webhooks suggests. Raises TypeError for data that has no JSON form."""
    moment = published_at if timezone.is_aware(published_at) else _in_project_zone(published_at)
    return msgspec.json.encode({"type": name, "timestamp": moment.astimezone(UTC), "data": data})


def webhook_id(event_uuid: UUID, endpoint_id: UUID) -> str:
    """Not the `delivery_key`, which a resend would change."""
    return f"msg_{uuid5(event_uuid, str(endpoint_id)).hex}"


def _in_project_zone(naive: datetime) -> datetime:
    return timezone.make_aware(naive, timezone.get_default_timezone())
