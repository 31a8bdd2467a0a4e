"""Signed requests for a project's tests, as in `client.post(url, **stripe_request(data, secret=secret))`.

Each function returns the keyword arguments of `post`, for Django's test clients and request factories. `data`
is the whole body. Bytes are sent as they are, and anything else as JSON.
"""

import json
import time
from typing import Any, TypedDict
from uuid import uuid4

from django.core.serializers.json import DjangoJSONEncoder

from django_domain_events.contrib.webhooks import signing
from django_domain_events.contrib.webhooks.inbound import signatures

__all__ = ["github_request", "shopify_request", "slack_request", "standard_request", "stripe_request"]


class _Request(TypedDict):
    data: bytes
    content_type: str
    headers: dict[str, str]


def stripe_request(data: Any, *, secret: str, timestamp: float | None = None) -> _Request:
    """The data needs an `id` and a `type`. The timestamp is a Unix time, and defaults to now."""
    body, sent_at = _body(data), str(_seconds(timestamp))
    return _request(body, {"Stripe-Signature": f"t={sent_at},v1={signatures.stripe(secret, sent_at, body)}"})


def github_request(data: Any, *, secret: str, event: str, id: str | None = None) -> _Request:
    """`event` is a name such as "pull_request". The id defaults to a new one."""
    body = _body(data)
    headers = {
        "X-Hub-Signature-256": signatures.github(secret, body),
        "X-GitHub-Event": event,
        "X-GitHub-Delivery": _id(id),
    }
    return _request(body, headers)


def shopify_request(data: Any, *, secret: str, topic: str, id: str | None = None) -> _Request:
    """`topic` is a name such as "orders/create". The id defaults to a new one."""
    body = _body(data)
    headers = {
        "X-Shopify-Hmac-Sha256": signatures.shopify(secret, body),
        "X-Shopify-Topic": topic,
        "X-Shopify-Event-Id": _id(id),
    }
    return _request(body, headers)


def slack_request(data: Any, *, secret: str, timestamp: float | None = None) -> _Request:
    """The data needs an `event_id`, and an `event` with a `type`."""
    body, sent_at = _body(data), str(_seconds(timestamp))
    signature = signatures.slack(secret, sent_at, body)
    return _request(body, {"X-Slack-Signature": signature, "X-Slack-Request-Timestamp": sent_at})


def standard_request(
    data: Any, *, secret: str, id: str | None = None, timestamp: float | None = None
) -> _Request:
    """The data needs a `type`. The id defaults to a new one."""
    body = _body(data)
    return _request(
        body,
        signing.signed_headers(body, webhook_id=_id(id), secrets=[secret], timestamp=_seconds(timestamp)),
    )


def _request(body: bytes, headers: dict[str, str]) -> _Request:
    return {"data": body, "content_type": "application/json", "headers": headers}


def _body(data: Any) -> bytes:
    return data if isinstance(data, bytes) else json.dumps(data, cls=DjangoJSONEncoder).encode()


def _seconds(timestamp: float | None) -> int:
    return int(time.time() if timestamp is None else timestamp)


def _id(given: str | None) -> str:
    return str(uuid4()) if given is None else given
