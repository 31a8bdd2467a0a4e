"""Reads a request's raw body, up to a limit."""

from collections.abc import Callable
from http import HTTPStatus

from django.http import HttpRequest

from django_domain_events.contrib.webhooks.inbound.refusal import Refusal, malformed, too_large


def read_body(request: HttpRequest, max_bytes: int) -> bytes:
    """Reads one byte over `max_bytes` at most, whatever Content-Length says. Raises Refusal.

    `request.body` would read up to DATA_UPLOAD_MAX_MEMORY_SIZE instead, which may be higher, lower or None.
    """
    if _declared_length(request) > max_bytes:
        raise too_large(max_bytes)
    if _is_chunked_under_wsgi(request):
        # Django takes such a body for an empty one. The raw input is safe to read only if the server ends it.
        if not request.META.get("wsgi.input_terminated"):
            raise Refusal(HTTPStatus.LENGTH_REQUIRED, "This server needs a Content-Length.")
        body = _read_up_to(request.META["wsgi.input"].read, max_bytes + 1)
    elif hasattr(request, "_body"):
        # Middleware has read the body already.
        body = request.body
    else:
        body = _read_up_to(request.read, max_bytes + 1)
    if len(body) > max_bytes:
        raise too_large(max_bytes)
    # Without this, `request.body` would raise in the project's functions and middleware.
    request._body = body
    return body


def _declared_length(request: HttpRequest) -> int:
    try:
        return int(request.META.get("CONTENT_LENGTH") or 0)
    except ValueError:
        return 0


def _is_chunked_under_wsgi(request: HttpRequest) -> bool:
    meta = request.META
    return "wsgi.input" in meta and "HTTP_TRANSFER_ENCODING" in meta and not meta.get("CONTENT_LENGTH")


def _read_up_to(read: Callable[[int], bytes], size: int) -> bytes:
    parts = []
    try:
        while size > 0 and (part := read(size)):
            parts.append(part)
            size -= len(part)
    except OSError:
        raise malformed("The body broke off.") from None
    return b"".join(parts)
