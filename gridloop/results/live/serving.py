"""The process that serves a live view: `gridloop watch` itself, or a `ServingProcess`.

The latter gets its port as an argument. It reads the folder as a line of JSON from its standard
input, and ends soon after that input does. It prints its address when it serves, and another line
when a page has been drawn.
"""

import json
import os
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from gridloop.results.live.server import LiveServer
from gridloop.results.live.watch import listen_on_loopback
from gridloop.results.live.watcher import Watcher

_NICENESS = 10  # with more, a run in lockstep that fills every core would freeze the page
_LONGEST_STAY = 60.0  # s after the input has ended
_PATIENCE = 15.0  # s for a page that is expected to ask again
_COURTESY = 2.0  # s for other pages, after one has been given its last answer


def start_serving(listener: socket.socket, folder: Path, follows: bool = True) -> LiveServer:
    """Lower this process's priority, and serve on other threads until it ends."""
    if hasattr(os, "nice"):
        os.nice(_NICENESS)  # on Linux, this holds for the calling thread and those that it starts
    server = LiveServer(listener, Watcher(folder), follows)
    server.start()
    return server


def _say(line: bytes) -> None:
    with suppress(OSError):
        os.write(sys.stdout.fileno(), line + b"\n")


def _announce_reader(server: LiveServer) -> None:
    server.has_reader.wait()
    _say(b"drawn")


def _see_off_readers(server: LiveServer) -> None:
    """Return when the open pages have been shown how the run ended."""
    deadline = time.monotonic() + _LONGEST_STAY
    if server.last_request is None:
        return
    server.watcher.look()  # the last look may have been before the run began
    while time.monotonic() < deadline:
        situation = server.watcher.situation
        if situation.phase not in ("running", "scoring") and not situation.is_behind:
            server.is_closing = True
        silence = 0.0 if server.preparing else time.monotonic() - server.last_request
        if silence > (_PATIENCE if server.owes_more else _COURTESY):
            return
        time.sleep(0.1)


def _main() -> None:
    port, runs = sys.argv[1:]
    line = sys.stdin.readline()
    if not line:
        return
    listener, url = listen_on_loopback(int(port))
    server = start_serving(listener, Path(json.loads(line)), follows=runs == "all")
    threading.Thread(target=_announce_reader, args=(server,), daemon=True).start()
    _say(url.encode())
    sys.stdin.readline()
    _see_off_readers(server)


if __name__ == "__main__":
    _main()
    os._exit(0)  # other threads may be within Arrow, which does not survive a finalisation
