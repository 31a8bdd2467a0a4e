"""What every inbound webhook goes through: read, verify, parse, publish, answer."""

import hmac
import logging
import re
import time
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from asgiref.sync import iscoroutinefunction
from django.contrib.auth.decorators import login_not_required
from django.core.exceptions import ImproperlyConfigured
from django.db import connections, transaction
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.views import View
from django.views.decorators.csrf import csrf_exempt
from django.views.decorators.debug import sensitive_variables

from django_domain_events.conf import must_be, read_count
from django_domain_events.contrib.webhooks.inbound.body import read_body
from django_domain_events.contrib.webhooks.inbound.cleaning import event_name, parse_json
from django_domain_events.contrib.webhooks.inbound.refusal import Refusal, malformed, too_large, unverified
from django_domain_events.declarations.events.size_limits import TooLarge
from django_domain_events.declarations.names import read_name
from django_domain_events.declarations.signatures import takes_arguments
from django_domain_events.durations import DAY
from django_domain_events.exceptions import InvalidEvent
from django_domain_events.publishing.api import publish_external
from django_domain_events.tenancy import Tenant, tenant_text
from django_domain_events.text import one_line

logger = logging.getLogger("django_domain_events")

_Signature: TypeAlias = str | bytes

_TOLERANCE_SECONDS = 300
# A repeat is noticed only while its event is kept, and Stripe retries for three days.
_LEAST_RETENTION = 4 * DAY
_UNIX_TIME = re.compile("[0-9]{1,12}")


class WebhookView(View):
    """Verifies a webhook, publishes its body once, and answers 200 when that has committed.

    A subclass sets `prefix`, and defines `signatures`, `sign` and `identify`.
    """

    http_method_names = ["post"]

    prefix: str | None = None
    secrets: Iterable[str] | Callable[[HttpRequest], Iterable[str] | None] = ()
    tenant: Callable[[HttpRequest, Any], Tenant] | None = None
    max_bytes: int = 2 * 1024 * 1024

    def signatures(self, request: HttpRequest) -> _Signature | Iterable[_Signature]:
        """The signature or signatures that the request carries. One must equal what `sign` returns."""
        raise NotImplementedError

    def sign(self, request: HttpRequest, body: bytes, secret: str) -> _Signature:
        """The signature that the sender would have made with this secret."""
        raise NotImplementedError

    def identify(self, request: HttpRequest, data: Any) -> tuple[str, str | int]:
        """The event's name without the prefix, and the id that the sender repeats on every retry."""
        raise NotImplementedError

    def verify(self, request: HttpRequest, body: bytes, secrets: list[str]) -> bool:
        """Compares in constant time. Override this for a scheme that `signatures` and `sign` cannot state."""
        found = self.signatures(request)
        given = [_as_bytes(one) for one in ([found] if isinstance(found, str | bytes) else found)]
        expected = [_as_bytes(self.sign(request, body, secret)) for secret in secrets]
        return any(hmac.compare_digest(theirs, ours) for theirs in given for ours in expected)

    def timestamp(self, request: HttpRequest) -> str | int | None:
        """The Unix time that the signature covers, or None if the sender signs no time."""
        return None

    def parse(self, request: HttpRequest, body: bytes) -> Any:
        """The event's data, from a verified body."""
        return parse_json(body)

    def handshake(self, request: HttpRequest, data: Any) -> HttpResponseBase | None:
        """The answer to a verified request that is no event. With None, the request is published."""
        return None

    @classmethod
    @sensitive_variables()
    def as_view(cls, **options: Any) -> Callable[..., HttpResponseBase]:
        """Raises ImproperlyConfigured for a bad option."""
        view = super().as_view(**options)
        try:
            cls(**options)._check_options()
        except ValueError as error:
            raise ImproperlyConfigured(f"{cls.__name__}.as_view(): {error}") from None
        # ATOMIC_REQUESTS would hold a transaction, and on SQLite the write lock, while a stranger's body
        # arrives. Outside a transaction, publishing commits at once and survives a race between repeats.
        for alias in connections:
            view = transaction.non_atomic_requests(alias)(view)
        return csrf_exempt(login_not_required(sensitive_variables()(view)))

    def post(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:
        try:
            body = read_body(request, self.max_bytes)
            self._authenticate(request, body)
        except Refusal as refusal:
            return _answer(refusal)
        try:
            return self._accept(request, body)
        except Refusal as refusal:
            # The request was genuine, so an event may be lost.
            logger.error("A verified webhook to %s was refused. %s", one_line(request.path), refusal.reason)
            return _answer(refusal)

    def _authenticate(self, request: HttpRequest, body: bytes) -> None:
        secrets = _usable(self.secrets(request) if callable(self.secrets) else self.secrets)
        try:
            timestamp = self._signed_time(request)
            # An account without secrets gets the same answer as a wrong signature.
            is_genuine = self.verify(request, body, secrets) if secrets else False
        except KeyError:
            is_genuine = False
        if not is_genuine:
            raise unverified("The signature is missing, or does not match.")
        if timestamp is not None and not _is_recent(timestamp):
            raise unverified(f"The signed time is not within {_TOLERANCE_SECONDS} seconds of this server's.")

    def _signed_time(self, request: HttpRequest) -> str | None:
        try:
            timestamp = self.timestamp(request)
        except ValueError:
            # Anyone can put text into a header that a subclass passes to int().
            return ""
        return None if timestamp is None else str(timestamp)

    def _accept(self, request: HttpRequest, body: bytes) -> HttpResponseBase:
        try:
            data = self.parse(request, body)
            if (response := self.handshake(request, data)) is not None:
                return response
            kind, key = self.identify(request, data)
        except (LookupError, TypeError) as error:
            raise malformed(f"The request lacks a field or a header: {one_line(repr(error))}.") from None
        if not isinstance(kind, str) or not kind.strip():
            raise malformed("The event's type must be text that is not empty.")
        if type(key) not in (str, int) or key == "":
            raise malformed("The event's id must be an integer, or text that is not empty.")
        tenant = self.tenant and tenant_text(self.tenant(request, data), "What tenant= returns")
        self._publish(event_name(str(self.prefix), kind), data, key, tenant)
        return HttpResponse(content_type="text/plain")

    def _publish(self, name: str, data: Any, key: str | int, tenant: str | None) -> None:
        try:
            event = publish_external(
                name, data, key=key, tenant=tenant, max_bytes=self.max_bytes, least_retention=_LEAST_RETENTION
            )
        except InvalidEvent as error:
            raise malformed(str(error)) from None
        except TooLarge:
            raise too_large(self.max_bytes) from None
        connection = connections[event._state.db] if event._state.db else None
        # With AUTOCOMMIT off, nothing else would commit before the sender hears 200.
        if connection and not connection.in_atomic_block and not connection.get_autocommit():
            connection.commit()

    def _check_options(self) -> None:
        has_own_verify = type(self).verify is not WebhookView.verify
        for method in ("identify",) if has_own_verify else ("signatures", "sign", "identify"):
            if getattr(type(self), method) is getattr(WebhookView, method):
                raise ValueError(f"a subclass of WebhookView must define {method}().")
        if self.prefix is None:
            raise ValueError('prefix is missing. It begins each event\'s name, as in prefix="billing".')
        if len(read_name(self.prefix, "prefix")) > 100 or self.prefix.endswith("."):
            raise must_be("prefix", "at most 100 characters long, without a dot at its end", self.prefix)
        read_count(self.max_bytes, "max_bytes")
        if self.tenant is not None and not _is_function(self.tenant, 2):
            raise must_be("tenant", "a sync function of (request, data)", self.tenant)
        if callable(self.secrets):
            if not _is_function(self.secrets, 1):
                raise must_be("secrets", "a list, or a sync function of (request)", self.secrets)
        elif not isinstance(self.secrets, list | tuple) or not self.secrets:
            raise ValueError("secrets must be a list of one secret or more, or a function of the request.")
        else:
            for secret in self.secrets:
                self._check_secret(secret)

    def _check_secret(self, secret: object) -> None:
        if not isinstance(secret, str) or not secret.strip():
            raise ValueError("each secret must be text that is not empty. Is its environment variable set?")


def _usable(secrets: Iterable[str] | None) -> list[str]:
    # Iterating over one secret would make each of its characters a valid secret.
    listed = [secrets] if isinstance(secrets, str) else secrets or ()
    return [secret for secret in listed if secret and secret.strip()]


def _as_bytes(signature: _Signature) -> bytes:
    # compare_digest raises for text outside ASCII, which anyone can put in a header.
    return signature if isinstance(signature, bytes) else signature.encode(errors="surrogatepass")


def _is_recent(timestamp: str) -> bool:
    return bool(_UNIX_TIME.fullmatch(timestamp)) and abs(time.time() - int(timestamp)) <= _TOLERANCE_SECONDS


def _is_function(value: Any, arguments: int) -> bool:
    return callable(value) and takes_arguments(value, arguments) and not iscoroutinefunction(value)


def _answer(refusal: Refusal) -> HttpResponse:
    return HttpResponse(refusal.reason, status=refusal.status, content_type="text/plain; charset=utf-8")
