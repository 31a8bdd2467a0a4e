"""A customer's server on loopback."""

import json
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        receiver, body = self.server, self.rfile.read(int(self.headers["Content-Length"]))
        headers = {name.lower(): value for name, value in self.headers.items()}
        receiver.got.append(
            SimpleNamespace(path=self.path, headers=headers, body=body, json=json.loads(body))
        )
        if self.path == "/hang":
            receiver.released.wait()
        status, extra, answer = receiver.answers.get(self.path, (200, {}, "ok"))
        with suppress(OSError):
            self.send_response(status)
            for name, value in {"Content-Length": len(answer.encode()), **extra}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(answer.encode())

    def log_message(self, *arguments):
        pass


class Receiver(ThreadingHTTPServer):
    """Answers 200 unless it is told otherwise. A request to /hang waits until `released` is set."""

    request_queue_size = 512

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.got, self.answers, self.released = [], {}, threading.Event()

    def answer(self, status, text="", path="/", **headers):
        self.answers[path] = status, {name.replace("_", "-"): value for name, value in headers.items()}, text

    @property
    def paths(self):
        return sorted(request.path for request in self.got)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.005,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self.released.set()
        self.shutdown()
        self.server_close()
