"""Starts a live view in a process of its own."""

import json
import os
import select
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
        if os.name != "posix":
            raise InputError("on this system, start `gridloop watch DIR` in another terminal")
        listener, url = listen_on_loopback(port)
        self.url = url
        """The address of the page."""
        program = [sys.executable, "-P", "-m", "gridloop.results.live.serving"]
        settings = {
            "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
            "OPENBLAS_NUM_THREADS": "1",
            "ARROW_DEFAULT_MEMORY_POOL": "system",
        }
        with listener:
            # It outlives this process a little, so it shares neither its output nor its Ctrl-C.
            self._process = subprocess.Popen(
                [*program, str(listener.fileno()), "one" if one_run else "all"],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                pass_fds=[listener.fileno()],
                env=os.environ | settings,
                process_group=0,
            )
        self._is_serving = False
        threading.Thread(target=self._process.wait, daemon=True).start()

    def close(self) -> None:
        """Let the server end, once the open pages have the report. This returns at once."""
        if not self._is_serving:
            self._process.kill()
        self._tell("")  # a forked process may hold the pipe open
        for pipe in (self._process.stdin, self._process.stdout):
            assert pipe is not None
            pipe.close()

    def show(self, folder: Path, browser: bool) -> None:
        """Wait until the folder is served and, with `browser`, until its page has been drawn."""
        self._tell(json.dumps(str(folder.absolute())))
        self._is_serving = self._has_spoken(_START_TIMEOUT)
        if not self._is_serving:
            self.close()
            raise RunError(f"the live view did not start. `gridloop watch {folder}` shows why.")
        # A browser that starts is busy for a while, which should not fall into a real-time run.
        if browser and open_browser(self.url):
            self._has_spoken(_BROWSER_TIMEOUT)

    def _tell(self, line: str) -> None:
        assert self._process.stdin is not None
        with suppress(OSError, ValueError):  # it has ended, or has been closed
            self._process.stdin.write(f"{line}\n".encode())

    def _has_spoken(self, timeout: float) -> bool:
        output = self._process.stdout
        assert output is not None
        return bool(select.select([output], [], [], timeout)[0] and output.readline())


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
    process.show(Path(path), browser)
    return Watch(process)
