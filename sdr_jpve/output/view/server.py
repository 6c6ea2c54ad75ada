"""A small HTTP server on loopback: the page's files, and its state as JSON, asked for or pushed."""

import os
import re
import threading
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from socketserver import ThreadingTCPServer
from typing import Any

from sdr_jpve.model.errors import DeviceError

_FILES = {
    "/": ("index.html", "text/html"),
    "/style.css": ("style.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/paths.js": ("paths.js", "text/javascript"),
    "/chart.js": ("chart.js", "text/javascript"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}
_MAX_CONNECTIONS = 32
_PUSH_INTERVAL_S = 0.2
_FAREWELL_S = 2.0  # the most that a page which does not read may delay the end

# From the count of points that a page has, to the JSON for it and the count that it will then have.
State = Callable[[int], tuple[str, int]]


class PageServer(ThreadingTCPServer):
    """Serves from its own threads. `/state?since=N` gives the state once.

    `/events` pushes it as server-sent events, so that an open page gets the last one too.
    """

    allow_reuse_address = os.name == "posix"  # on Windows it would take a port that is in use
    daemon_threads = True
    request_queue_size = _MAX_CONNECTIONS

    def __init__(self, port: int, state: State) -> None:
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except (OSError, OverflowError) as error:
            reason = getattr(error, "strerror", error)
            raise DeviceError(f"cannot serve the live view on port {port}: {reason}") from None
        self.state = state
        self.closing = threading.Event()
        self.was_watched = False
        self._pages, self._pages_changed = 0, threading.Condition()
        self._slots = threading.Semaphore(_MAX_CONNECTIONS)
        threading.Thread(target=self.serve_forever, args=[0.1], name="view", daemon=True).start()

    def close(self) -> None:
        """Push the state to each open page once more, and stop. Safe to repeat."""
        self.shutdown()
        self.closing.set()
        with self._pages_changed:
            self._pages_changed.wait_for(lambda: not self._pages, _FAREWELL_S)
        self.server_close()

    def count_pages(self, change: int) -> None:
        """Note that a page has come or gone."""
        with self._pages_changed:
            self._pages, self.was_watched = self._pages + change, True
            self._pages_changed.notify_all()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """Turn a connection away when stalled ones hold every thread."""
        return self._slots.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        """Answer, and free the connection's slot."""
        try:
            super().finish_request(request, client_address)
        except OSError:
            pass  # the browser went away
        finally:
            self._slots.release()


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    timeout = 5

    def do_GET(self) -> None:
        # Another site can point its own name at 127.0.0.1, but its requests still carry that name.
        # Any port will do, so that the page works through an SSH tunnel.
        if not re.fullmatch(r"(127\.0\.0\.1|localhost|\[::1])(:\d+)?", self.headers["Host"] or ""):
            self.send_error(HTTPStatus.FORBIDDEN, "Open this page as 127.0.0.1 or localhost")
        elif asked := re.fullmatch(r"/state(?:\?since=(\d{1,18}))?", self.path):
            self._send(self.server.state(int(asked[1] or 0))[0].encode(), "application/json")
        elif self.path == "/events":
            self._push_states()
        elif self.path in _FILES:
            name, kind = _FILES[self.path]
            self._send(files(__package__).joinpath(name).read_bytes(), kind)
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def log_message(self, format: str, *args: Any) -> None:
        """Standard error belongs to the status display."""

    def _push_states(self) -> None:
        server, count, is_last = self.server, 0, False
        server.count_pages(+1)
        try:
            self._begin("text/event-stream")
            while not is_last:
                is_last = server.closing.is_set()
                state, count = server.state(count)
                self.wfile.write(f"retry: 1000\ndata: {state}\n\n".encode())
                server.closing.wait(_PUSH_INTERVAL_S)
        finally:
            server.count_pages(-1)

    def _send(self, body: bytes, kind: str) -> None:
        self._begin(kind, {"Content-Length": str(len(body))})
        self.wfile.write(body)

    def _begin(self, kind: str, headers: dict[str, str] | None = None) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        for name, value in (_HEADERS | (headers or {})).items():
            self.send_header(name, value)
        self.end_headers()
