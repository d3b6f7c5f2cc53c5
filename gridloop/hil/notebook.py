"""Shows progress in a Jupyter notebook. Anywhere else, it shows nothing."""

import contextvars
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from importlib import import_module
from pathlib import Path
from typing import Any

from gridloop.core.text import printable
from gridloop.hil.monitor import Monitor, Tally
from gridloop.results.storage.manifest import Manifest

Progress = Callable[[int, int], None]
"""Called with the number of finished runs and the number of all runs."""

_REDRAW_EVERY = 0.25  # s


def default_monitor() -> Monitor:
    """Return the monitor of a run for which the caller gave none."""
    return _NotebookMonitor() if _is_in_kernel() else Monitor()


def tell(text: str) -> None:
    """Print a notice, but only in a notebook."""
    if _is_in_kernel():
        print(printable(text), file=sys.stderr)


@contextmanager
def counting(progress: Progress | None, title: str, unit: str = "runs") -> Iterator[Progress]:
    """Yield the caller's `progress`. Without one, yield a function that moves a notebook's bar."""
    if progress is not None or not _is_in_kernel():
        yield progress or (lambda done, total: None)
        return
    bar = _Bar(title, unit, total=0)
    try:
        yield bar.move
    finally:
        bar.remove()


def _is_in_kernel() -> bool:
    get_shell = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return get_shell is not None and hasattr(get_shell(), "kernel")


class _Bar:
    """A progress bar. A thread draws it, so that a real-time run only stores two numbers."""

    def __init__(self, title: str, unit: str, total: float) -> None:
        self._title = printable(title)
        self._unit = unit
        self._position = (0.0, total)
        display = import_module("IPython.display").display  # the kernel has imported IPython
        self._handle = display(self._content(), raw=True, display_id=True)
        self._removed = threading.Event()
        # The context tells the kernel to which cell the thread's output belongs.
        self._thread = threading.Thread(
            target=contextvars.copy_context().run, args=(self._redraw,), name="bar", daemon=True
        )
        self._thread.start()

    def move(self, done: float, total: float) -> None:
        self._position = (done, total)

    def remove(self) -> None:
        self._removed.set()
        self._thread.join()
        self._handle.update({"text/html": "", "text/plain": ""}, raw=True)

    def _redraw(self) -> None:
        drawn = None
        while not self._removed.wait(_REDRAW_EVERY):
            if self._position != drawn:
                drawn = self._position
                self._handle.update(self._content(), raw=True)

    def _content(self) -> dict[str, Any]:
        done, total = self._position
        text = self._title
        if total:
            text += f": {round(done, 1):g} of {total:g} {self._unit}"
        bar = f'<progress value="{done}" max="{total or 1}" style="width: 20em"></progress>'
        return {"text/html": f"<div>{bar} {escape(text)}</div>", "text/plain": text}


class _NotebookMonitor(Monitor):
    _bar: _Bar | None = None

    def started(self, folder: Path, manifest: Manifest) -> None:
        self._duration = manifest.duration
        self._bar = _Bar(manifest.name, "s", manifest.duration)

    def progressed(self, time: float, tallies: Sequence[Tally]) -> None:
        if self._bar:
            self._bar.move(time, self._duration)

    def noted(self, text: str) -> None:
        tell(text)

    def ended(self) -> None:
        if self._bar:
            self._bar.remove()
