"""Serves webhook views through Django's real WSGI and ASGI handlers, with the request spelt out in bytes."""

import asyncio
from io import BytesIO
from types import ModuleType
from typing import NamedTuple

from asgiref.sync import async_to_sync
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.urls import path

from django_domain_events.contrib.webhooks import testing

# Valid for every sender: Standard Webhooks needs base64.
SECRET, OTHER_SECRET = "whsec_" + "c2VjcmV0" * 4, "whsec_" + "b3RoZXIh" * 4
INVOICE = {"id": "evt_1", "type": "invoice.paid", "data": {"object": {"id": "in_1", "name": "Zoë"}}}


class Answer(NamedTuple):
    status: int
    text: str


def route(settings, view, pattern="hook/"):
    urls = ModuleType("webhook_urls")
    urls.urlpatterns = [path(pattern, view)]
    settings.ROOT_URLCONF = urls


def reading_middleware(get_response):
    return lambda request: request.body and get_response(request)


def stripe(data=INVOICE, **options):
    return testing.stripe_request(data, **{"secret": SECRET, **options})


def with_headers(request, headers):
    """A value of None removes the header."""
    return {**request, "headers": request["headers"] | headers}


def wsgi(request, url="/hook/", stream=None, **environ):
    environ |= {"REQUEST_METHOD": "POST", "PATH_INFO": url, "wsgi.url_scheme": "http"}
    environ["wsgi.input"] = stream or BytesIO(request["data"])
    for name, value in _headers(request).items():
        key = name.upper().replace("-", "_")
        environ[key if key.startswith("CONTENT_") else f"HTTP_{key}"] = value
    response = WSGIHandler()(environ, lambda status, headers: None)
    response.close()
    return Answer(response.status_code, response.content.decode())


@async_to_sync
async def asgi(request, url="/hook/"):
    headers = [(name.lower().encode(), value.encode("latin-1")) for name, value in _headers(request).items()]
    incoming, sent = asyncio.Queue(), []
    incoming.put_nowait({"type": "http.request", "body": request["data"][:10], "more_body": True})
    incoming.put_nowait({"type": "http.request", "body": request["data"][10:]})

    async def send(message):
        sent.append(message)

    await ASGIHandler()(
        {"type": "http", "method": "POST", "path": url, "headers": headers}, incoming.get, send
    )
    return Answer(sent[0]["status"], b"".join(message.get("body", b"") for message in sent).decode())


def _headers(request):
    usual = {
        "Host": "localhost",
        "Content-Type": request["content_type"],
        "Content-Length": str(len(request["data"])),
    }
    return {name: value for name, value in (usual | request["headers"]).items() if value is not None}
