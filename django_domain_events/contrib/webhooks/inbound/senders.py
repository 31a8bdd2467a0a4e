"""Where each sender puts its signature, its time, and the type and id of an event."""

from typing import Any
from urllib.parse import unquote_to_bytes

from django.http import HttpRequest, HttpResponseBase, JsonResponse

from django_domain_events.contrib.webhooks import signing
from django_domain_events.contrib.webhooks.inbound import signatures
from django_domain_events.contrib.webhooks.inbound.view import WebhookView


class Stripe(WebhookView):
    """Publishes `stripe.<type>`."""

    prefix = "stripe"

    def signatures(self, request: HttpRequest) -> list[str]:
        return _stripe_values(request, "v1")

    def sign(self, request: HttpRequest, body: bytes, secret: str) -> str:
        return signatures.stripe(secret, self.timestamp(request), body)

    def timestamp(self, request: HttpRequest) -> str:
        return next(iter(_stripe_values(request, "t")), "")

    def identify(self, request: HttpRequest, data: Any) -> tuple[str, str]:
        return data["type"], data["id"]


class GitHub(WebhookView):
    """Publishes `github.<event>`, or `github.<event>.<action>`. GitHub signs no header."""

    prefix = "github"

    def signatures(self, request: HttpRequest) -> list[str]:
        return [_header(request, "X-Hub-Signature-256")]

    def sign(self, request: HttpRequest, body: bytes, secret: str) -> str:
        return signatures.github(secret, body)

    def parse(self, request: HttpRequest, body: bytes) -> Any:
        # A hook may be set to send a form. The body tells, since the Content-Type is not signed.
        if body.startswith(b"payload="):
            body = unquote_to_bytes(body.removeprefix(b"payload=").replace(b"+", b" "))
        return super().parse(request, body)

    def identify(self, request: HttpRequest, data: Any) -> tuple[str, str]:
        event = _header(request, "X-GitHub-Event")
        action = data.get("action") if isinstance(data, dict) else None
        kind = f"{event}.{action}" if action and isinstance(action, str) else event
        return kind, _header(request, "X-GitHub-Delivery")


class Shopify(WebhookView):
    """Publishes `shopify.<topic, with dots>`. Shopify signs no header."""

    prefix = "shopify"

    def signatures(self, request: HttpRequest) -> list[str]:
        return [_header(request, "X-Shopify-Hmac-Sha256", "Shopify-Hmac-Sha256")]

    def sign(self, request: HttpRequest, body: bytes, secret: str) -> str:
        return signatures.shopify(secret, body)

    def identify(self, request: HttpRequest, data: Any) -> tuple[str, str]:
        topic = _header(request, "X-Shopify-Topic", "Shopify-Topic")
        # Shopify's newer format marks a repeat with the first header, and its older one with the second.
        ids = ("Shopify-Webhook-Id", "X-Shopify-Event-Id", "Shopify-Event-Id", "X-Shopify-Webhook-Id")
        return topic.replace("/", "."), _header(request, *ids)


class Slack(WebhookView):
    """Publishes `slack.<event.type>`, and answers `url_verification`."""

    prefix = "slack"

    def signatures(self, request: HttpRequest) -> list[str]:
        return [_header(request, "X-Slack-Signature")]

    def sign(self, request: HttpRequest, body: bytes, secret: str) -> str:
        return signatures.slack(secret, self.timestamp(request), body)

    def timestamp(self, request: HttpRequest) -> str:
        return _header(request, "X-Slack-Request-Timestamp")

    def handshake(self, request: HttpRequest, data: Any) -> HttpResponseBase | None:
        if isinstance(data, dict) and data.get("type") == "url_verification":
            return JsonResponse({"challenge": data["challenge"]})
        return None

    def identify(self, request: HttpRequest, data: Any) -> tuple[str, str]:
        if "event" not in data and data["type"] == "app_rate_limited":
            # This notice, that Slack is dropping events, has no id.
            return data["type"], f"{data['api_app_id']} {data['team_id']} {data['minute_rate_limited']}"
        return data["event"]["type"], data["event_id"]


class Standard(WebhookView):
    """Publishes `<prefix>.<type>` for any sender that follows Standard Webhooks `v1`."""

    def verify(self, request: HttpRequest, body: bytes, secrets: list[str]) -> bool:
        return signing.is_signed(
            body,
            webhook_id=_header(request, "webhook-id"),
            timestamp=self.timestamp(request),
            signature=_header(request, "webhook-signature"),
            secrets=secrets,
        )

    def timestamp(self, request: HttpRequest) -> str:
        return _header(request, "webhook-timestamp")

    def identify(self, request: HttpRequest, data: Any) -> tuple[str, str]:
        return data["type"], _header(request, "webhook-id")

    def _check_secret(self, secret: Any) -> None:
        super()._check_secret(secret)
        signing.key_of(secret)


def _header(request: HttpRequest, *names: str) -> str:
    """The first of these headers that has a value. Raises KeyError."""
    # Building `request.headers` takes longer than checking the signature does.
    for name in names:
        if value := request.META.get("HTTP_" + name.upper().replace("-", "_")):
            return str(value)
    raise KeyError(" or ".join(names))


def _stripe_values(request: HttpRequest, key: str) -> list[str]:
    items = (item.strip().partition("=") for item in _header(request, "Stripe-Signature").split(","))
    return [value for name, _, value in items if name == key]
