"""Starts a live view in a process of its own."""

import json
import os
import queue
import socket
import subprocess
import sys
import threading
import webbrowser
from contextlib import suppress
from pathlib import Path
from typing import Self

from gridloop.core.errors import InputError, RunError
from gridloop.core.sockets import LOOPBACK, listen
from gridloop.results.live.files import require_watchable

_START_TIMEOUT = 60.0  # s
_BROWSER_TIMEOUT = 15.0  # s
_LAST_PORT = 65535
_FLAGS_OF_WINDOWS = ("CREATE_NEW_PROCESS_GROUP", "BELOW_NORMAL_PRIORITY_CLASS")


def listen_on_loopback(port: int) -> tuple[socket.socket, str]:
    """Return a socket that listens on this port, or on a free one for 0, and its page's address."""
    if not isinstance(port, int) or not 0 <= port <= _LAST_PORT:
        raise InputError(f"the port must be a whole number from 0 to {_LAST_PORT}, not {port!r}")
    listener = listen(LOOPBACK, port)
    return listener, f"http://{LOOPBACK}:{listener.getsockname()[1]}/"


def open_browser(url: str) -> bool:
    """Open the address if there is a desktop with a browser, and return whether there is."""
    # Without a desktop, Python would start a browser for text, which takes over the terminal.
    has_desktop = any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
    if not has_desktop and sys.platform not in ("darwin", "win32"):
        return False
    try:
        browser = webbrowser.get()
    except webbrowser.Error:
        return False
    threading.Thread(target=browser.open, args=(url,), daemon=True).start()  # it may not return
    return True


class ServingProcess:
    """The process of `serving.py`. It loads its libraries while it waits to be shown a folder.

    With `one_run`, a page that has become the report stays so.
    """

    def __init__(self, port: int, one_run: bool = False) -> None:
        # Windows cannot pass a socket on, so the port is only tried here.
        listen_on_loopback(port)[0].close()
        self.url = ""
        """The address of the page, once it is served."""
        program = [sys.executable, "-P", "-m", "gridloop.results.live.serving"]
        settings = {
            "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
            "OPENBLAS_NUM_THREADS": "1",
            "ARROW_DEFAULT_MEMORY_POOL": "system",
        }
        # It outlives this process a little, so it shares neither its output nor its Ctrl-C.
        self._process = subprocess.Popen(
            [*program, str(port), "one" if one_run else "all"],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | settings,
            process_group=0,  # Windows ignores this
            creationflags=sum(getattr(subprocess, flag, 0) for flag in _FLAGS_OF_WINDOWS),
        )
        self._lines: queue.SimpleQueue[str] = queue.SimpleQueue()
        threading.Thread(target=self._read_until_it_ends, daemon=True).start()

    def close(self) -> None:
        """Let the server end, once the open pages have the report. This returns at once."""
        if not self.url:
            self._process.kill()
        self._tell("")  # a forked process may hold the pipe open
        assert self._process.stdin is not None
        self._process.stdin.close()

    def serve(self, folder: Path) -> None:
        """Wait until the folder is served at `url`. Raises `RunError` if that fails."""
        self._tell(json.dumps(str(folder.absolute())))
        self.url = self._next_line(_START_TIMEOUT)
        if not self.url:
            self.close()
            raise RunError(f"the live view did not start. `gridloop watch {folder}` shows why.")

    def open_page(self) -> None:
        """Open a browser, if there is one, and wait until it has drawn the page."""
        # A browser that starts is busy for a while, which should not fall into a real-time run.
        if open_browser(self.url):
            self._next_line(_BROWSER_TIMEOUT)

    def _tell(self, line: str) -> None:
        assert self._process.stdin is not None
        with suppress(OSError, ValueError):  # it has ended, or has been closed
            self._process.stdin.write(f"{line}\n".encode())

    def _read_until_it_ends(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as output:
            for line in output:
                self._lines.put(line.decode(errors="replace").strip())
        self._lines.put("")
        self._process.wait()

    def _next_line(self, timeout: float) -> str:
        """Return what the process prints next, or "" if it has ended or stays silent."""
        with suppress(queue.Empty):
            return self._lines.get(timeout=timeout)
        return ""


class Watch:
    """A live view that is being served, as `watch` returns it. It is also a context manager."""

    def __init__(self, process: ServingProcess) -> None:
        self._process = process
        self.url = process.url
        """The address of the page."""

    def __repr__(self) -> str:
        return f"<Watch at {self.url}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Let the server end, once the open pages have the report. This returns at once."""
        self._process.close()


def watch(path: str | Path, *, port: int = 0, browser: bool = False) -> Watch:
    """Serve a page that follows the runs in a folder, and return at once with its `url`.

    A process of its own serves it on loopback, and only reads the folder. It ends soon after
    `Watch.close`, the end of a `with` block, or the end of this program.

    - `path`: the run folder, as given to `run` as `out`. It need not exist yet.
    - `port`: the port. By default, a free one.
    - `browser`: whether to open the page in a browser, if there is a desktop.

    Raises `InputError` if the folder holds something other than a run, or the port is in use.
    Raises `RunError` if the process does not start.
    """
    require_watchable(Path(path))
    process = ServingProcess(port)
    process.serve(Path(path))
    if browser:
        process.open_page()
    return Watch(process)
