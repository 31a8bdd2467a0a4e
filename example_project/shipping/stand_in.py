"""A local stand-in for the shipping partner, flaky on purpose.

It answers 503 to the first request for a parcel, though never twice in a row, and it never delivers to
Atlantis.
"""

import hashlib
import json
import threading
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

#: While this is set, the stand-ins in this process answer 503 to everything.
outage = threading.Event()


class PartnerServer(ThreadingHTTPServer):
    def __init__(self, port=0):
        super().__init__(("127.0.0.1", port), ParcelRequestHandler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.seen_keys = set()
        self.has_just_failed = False

    def book(self, address, key):
        if outage.is_set():
            self.has_just_failed = True
            self.seen_keys.add(key)
            return HTTPStatus.SERVICE_UNAVAILABLE, {"error": "We are down."}
        if "atlantis" in address.casefold():
            return HTTPStatus.UNPROCESSABLE_ENTITY, {"error": "We do not deliver to Atlantis."}
        self.has_just_failed = key not in self.seen_keys and not self.has_just_failed
        self.seen_keys.add(key)
        if self.has_just_failed:
            return HTTPStatus.SERVICE_UNAVAILABLE, {"error": "Try again later."}
        return HTTPStatus.OK, {"tracking_number": hashlib.sha256(key.encode()).hexdigest()[:10].upper()}


class ParcelRequestHandler(BaseHTTPRequestHandler):
    def do_POST(self):
        try:
            address = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["address"]
            status, answer = self.server.book(address, self.headers["Idempotency-Key"].strip())
        except (AttributeError, KeyError, TypeError, ValueError):
            status, answer = HTTPStatus.BAD_REQUEST, {"error": "Send an address and an Idempotency-Key."}
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, format, *args):
        """Stay quiet: the manager already reports each failure."""


@contextmanager
def running_partner():
    """Serve from a thread, on a free port, and yield the URL."""
    with PartnerServer() as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield server.url
        finally:
            server.shutdown()
