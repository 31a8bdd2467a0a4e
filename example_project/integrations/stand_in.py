"""A local stand-in for an accountant's system, which takes the shop's order webhooks."""

import hmac
import threading
from base64 import b64decode, b64encode
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from uuid import UUID

from django_domain_events.contrib.webhooks.models import Endpoint

ENDPOINT_ID = UUID("acc00000-0000-4000-8000-000000000000")


class WebhookHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        is_signed = self.is_signed(body)
        if is_signed:
            self.server.received.append(body.decode())
        self.send_response(HTTPStatus.OK if is_signed else HTTPStatus.UNAUTHORIZED)
        self.end_headers()

    def is_signed(self, body):
        """A real receiver uses a Standard Webhooks library, which also checks the request's age."""
        key = b64decode(self.server.secret.removeprefix("whsec_"))
        content = f"{self.headers['webhook-id']}.{self.headers['webhook-timestamp']}.".encode() + body
        expected = b"v1," + b64encode(hmac.digest(key, content, "sha256"))
        offered = self.headers.get("webhook-signature", "").encode().split()
        return any(hmac.compare_digest(signature, expected) for signature in offered)

    def log_message(self, format, *args):
        """Stay quiet: the endpoint's page in the admin lists each request."""


@contextmanager
def running_accountant():
    """Serve from a thread, on a free port, with an endpoint. Yields a list of the bodies that it accepts."""
    # The port is ours only meanwhile, so the endpoint must not outlast it. A killed run may have left one.
    own = Endpoint.objects.filter(id=ENDPOINT_ID)
    own.delete()
    with ThreadingHTTPServer(("127.0.0.1", 0), WebhookHandler) as server:
        url = f"http://127.0.0.1:{server.server_port}/orders"
        endpoint = Endpoint.objects.create(id=ENDPOINT_ID, url=url, events=["order.*"])
        server.secret, server.received = endpoint.secret, []
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield server.received
        finally:
            server.shutdown()
            own.delete()
