"""Serves the live view of one folder on loopback. No request can name a file, or change one.

/             the live page, or the report once there is one
/state        the run's phase and the page's data, as JSON for `assets/live.js`
/report.html  the report, as it is in the folder
"""

import json
import re
import socket
import threading
import time
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple
from urllib.parse import parse_qs

from gridloop.core.errors import InputError
from gridloop.core.tracebacks import describe_exception
from gridloop.results.live.files import file_in
from gridloop.results.live.page import following_report, live_page, state_of
from gridloop.results.live.watcher import Watcher

# A site can point a name of its own at 127.0.0.1, but cannot hide that name. Any port is right,
# since a tunnel may have another one.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; script-src 'unsafe-inline'; "
    "style-src 'unsafe-inline'; img-src data: blob:; connect-src 'self'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_LONGEST_WAIT = 5.0  # s
_BYTES_AT_ONCE = 1 << 16


class _Answer(NamedTuple):
    body: bytes
    kind: str = "text/html"
    status: HTTPStatus = HTTPStatus.OK
    is_last: bool = False
    """Whether the page that gets it will ask for nothing more."""


def _refusal(status: HTTPStatus, text: str) -> _Answer:
    return _Answer(f"{text}\n".encode(errors="replace"), "text/plain", status)


class LiveServer(ThreadingHTTPServer):
    """Answers each client on a thread of its own, which holds no lock while it sends.

    With `follows`, a page that has become the report goes on to the folder's next run.
    """

    def __init__(self, listener: socket.socket, watcher: Watcher, follows: bool = True) -> None:
        super().__init__(listener.getsockname(), _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket = listener
        self.watcher = watcher
        self.follows = follows
        self.is_closing = False
        """Whether the pages are told that nothing will change any more."""
        self.has_reader = threading.Event()
        """It is set when a page has been drawn, and has asked for news."""
        self.last_request: float | None = None
        """When a request last began or ended, by `time.monotonic`."""
        self.owes_more = False
        """Whether the page of that request will ask again."""
        self.preparing: set[object] = set()
        """The requests whose answers are being prepared."""

    def start(self) -> None:
        """Watch and serve on threads that end with the process."""
        self.watcher.look()
        for work in (self.watcher.keep_looking, self.serve_forever):
            threading.Thread(target=work, daemon=True).start()

    def answer(self, target: str) -> _Answer:
        """Return the answer to a GET of this path and query."""
        route, _, query = target.partition("?")
        if route == "/":
            return self._page()
        if route == "/state":
            return self._state(parse_qs(query, keep_blank_values=True))
        if route == "/report.html" and (report := self._report()):
            return _Answer(report, is_last=True)
        return _refusal(HTTPStatus.NOT_FOUND, "There is no such page.")

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Say nothing of a client that has gone."""

    def _report(self) -> bytes | None:
        with suppress(FileNotFoundError):  # a new run may just have deleted it
            if path := file_in(self.watcher.folder, "report.html"):
                return path.read_bytes()
        return None

    def _page(self) -> _Answer:
        situation = self.watcher.situation
        if situation.phase == "finished" and (report := self._report()):
            if self.follows and not self.is_closing:
                return _Answer(following_report(report, situation))
            return _Answer(report, is_last=True)
        data = self.watcher.data(situation.view, None) if situation.view else None
        return _Answer(live_page(situation, data).encode(errors="replace"))

    def _state(self, query: dict[str, list[str]]) -> _Answer:
        """The query has the `page` and the `revision` that the browser holds, and its `signal`s.

        It is answered after `wait` seconds, since a tab in the background has no exact timers.
        """
        self.has_reader.set()
        page, revision, wait = (query.get(key, [""])[0] for key in ("page", "revision", "wait"))
        if not re.fullmatch(r"(\d+(\.\d+)?)?", wait):
            return _refusal(HTTPStatus.BAD_REQUEST, "`wait` must be a number of seconds.")
        time.sleep(min(float(wait or 0), _LONGEST_WAIT))
        is_closing = self.is_closing
        situation = self.watcher.situation
        state = state_of(situation, is_closing)
        view = situation.view
        if view and page == situation.page and revision not in ("any", view.revision):
            chosen = tuple(query["signal"]) if "signal" in query else None
            state["data"] = self.watcher.data(view, chosen)
        body = json.dumps(state, separators=(",", ":"), allow_nan=False).encode()
        return _Answer(body, "application/json", is_last=is_closing and page == situation.page)


class _Handler(BaseHTTPRequestHandler):
    server: LiveServer
    timeout = 30  # s for which a client may neither send nor receive

    def parse_request(self) -> bool:
        """Refuse another site's request, and every method that could change something."""
        if not super().parse_request():
            return False
        hosts = self.headers.get_all("Host", [])
        if len(hosts) != 1 or not _OWN_HOST.fullmatch(hosts[0].strip()):
            self._send(_refusal(HTTPStatus.FORBIDDEN, "Open this page as 127.0.0.1 or localhost."))
        elif self.command not in ("GET", "HEAD"):
            self._send(_refusal(HTTPStatus.METHOD_NOT_ALLOWED, "The live view is read-only."))
        else:
            return True
        return False

    def do_GET(self) -> None:
        self.server.preparing.add(self)
        self._note_request(owes_more=True)
        try:
            answer = self.server.answer(self.path)
        except InputError as error:
            answer = _refusal(HTTPStatus.FORBIDDEN, str(error))
        except Exception as error:
            answer = _refusal(HTTPStatus.INTERNAL_SERVER_ERROR, describe_exception(error))
        self._note_request(owes_more=True)
        self.server.preparing.discard(self)
        self._send(answer)
        self._note_request(owes_more=not answer.is_last)

    def do_HEAD(self) -> None:
        self.do_GET()

    def log_message(self, format: str, *args: Any) -> None:
        """Keep the terminal quiet."""

    def _note_request(self, owes_more: bool) -> None:
        self.server.owes_more = owes_more
        self.server.last_request = time.monotonic()

    def _send(self, answer: _Answer) -> None:
        self.send_response(answer.status)
        self.send_header("Content-Type", f"{answer.kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(answer.body)))
        self.send_header("Allow", "GET, HEAD")
        for name, value in _HEADERS.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            # The timeout holds for each part, so a slow client still gets a large page.
            for first in range(0, len(answer.body), _BYTES_AT_ONCE):
                self.wfile.write(answer.body[first : first + _BYTES_AT_ONCE])
                if answer.status == HTTPStatus.OK:
                    self._note_request(owes_more=True)
