"""Keeps track of what a folder holds, and builds the live view's data on a share of a core."""

import secrets
import shlex
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from gridloop.core.errors import InputError
from gridloop.core.tracebacks import describe_exception
from gridloop.results.live.files import (
    file_in,
    has_writer,
    require_own_descriptions,
    require_watchable,
)
from gridloop.results.live.follower import Follower
from gridloop.results.live.view import LiveData, View
from gridloop.results.storage.manifest import MANIFEST, Manifest

Phase = Literal["waiting", "running", "scoring", "finished", "unreported", "killed", "unreadable"]

_LOOK_EVERY = 0.5  # s
_SHARE_OF_A_CORE = 0.1
_MOST_SAVED = 2.0  # s of CPU, which pay for a first page or a new choice without a pause
_SILENT_FOR = 10.0  # s without a new row, after which the page says so
_GONE_FOR = 2.0  # s without a writer or a new row; a new run may be about to lock the folder
_IN_PROGRESS = Manifest.model_fields["aborted"].default


@dataclass(frozen=True)
class Situation:
    """What the folder held at the last look."""

    phase: Phase
    notice: str = ""
    view: View | None = None
    """The run's rows so far, if the page shows them."""
    page: str = ""
    """It changes whenever a browser must load the page again."""
    is_behind: bool = False
    """Whether some of the written rows are still to be read."""


class Watcher:
    """Follows the runs in one folder. Any thread may ask for its `situation` and its `data`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.situation = Situation("waiting", "Waiting for the run to start.")
        self._stamp: tuple[int, int] | None = None
        self._manifest: Manifest | None = None
        self._run = ""
        self._view: View | None = None
        self._last_change = time.monotonic()
        self._lock = threading.Lock()
        self._saved = _MOST_SAVED
        self._saved_at = time.monotonic()

    def keep_looking(self) -> None:
        """Look at the folder again and again, for as long as the process lives."""
        while True:
            time.sleep(0.01 if self.situation.is_behind else _LOOK_EVERY)
            self.look()

    def look(self) -> None:
        """Take in what is new in the folder. A failure becomes the `situation`."""
        with self._working():
            try:
                self.situation = self._situation_in(self.folder)
            except Exception as error:
                cause = str(error) if isinstance(error, InputError) else describe_exception(error)
                self._stamp = self._manifest = self._view = None
                self.situation = Situation("unreadable", f"The run cannot be shown: {cause}")

    def data(self, view: View, signals: tuple[str, ...] | None) -> LiveData:
        """Return a page's data with the plots of these signals, or of the first ones for None."""
        with self._working():
            return view.data(signals)

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Let one thread work at a time, and first wait until earlier work has been paid for.

        Each second earns `_SHARE_OF_A_CORE` seconds of CPU, however many pages are open.
        """
        with self._lock:
            now = time.monotonic()
            self._saved = min(self._saved + (now - self._saved_at) * _SHARE_OF_A_CORE, _MOST_SAVED)
            self._saved_at = now
            if self.situation.phase in ("killed", "unreported", "finished"):
                self._saved = _MOST_SAVED  # there is no run to disturb
            time.sleep(max(-self._saved, 0.0) / _SHARE_OF_A_CORE)
            began = time.thread_time()
            try:
                with np.errstate(over="ignore", invalid="ignore"):  # an estimate may have diverged
                    yield
            finally:
                self._saved -= time.thread_time() - began

    def _situation_in(self, folder: Path) -> Situation:
        # This comes first, so that a writer that has gone has written all that is seen below.
        is_written = has_writer(folder)
        manifest = self._read_manifest(folder)
        if manifest is None:
            require_watchable(folder)
            return Situation("waiting", f"Waiting for a run in {folder}.")
        if report := file_in(folder, "report.html"):
            self._view = None
            return Situation("finished", page=f"{self._run}-report-{report.stat().st_mtime_ns}")

        # The journal is begun after the descriptions of the run have been written.
        if self._view is None and any(folder.glob("journal.*")):
            require_own_descriptions(folder)
            self._view = View(Follower(folder, manifest))
        has_ended = manifest.aborted != _IN_PROGRESS
        is_scoring = has_ended and bool(is_written)
        is_behind = False
        if self._view and not is_scoring:
            follower = self._view.follower
            rows_before = follower.rows_taken
            follower.advance()
            is_behind = follower.is_behind
            if follower.rows_taken > rows_before:
                self._last_change = time.monotonic()
        phase, notice = self._phase(folder, manifest, is_written)
        if is_behind:
            notice += " This page is still reading what has been recorded."
        page = self._run if self._view else ""
        return Situation(phase, notice.strip(), self._view, page, is_behind)

    def _phase(
        self, folder: Path, manifest: Manifest, is_written: bool | None
    ) -> tuple[Phase, str]:
        silence = time.monotonic() - self._last_change
        remedy = f"`gridloop report {shlex.quote(str(folder))}`"
        has_ended = manifest.aborted != _IN_PROGRESS
        if is_written is False and file_in(folder, "summary.json"):
            cause = f"{manifest.aborted} " if manifest.aborted else ""
            return "unreported", f"{cause}The run has ended without a report. {remedy} writes one."
        if is_written is False and silence > _GONE_FOR:
            return "killed", (
                "The run was killed before it could write its report: no process on this computer "
                f"is writing to the folder. {remedy} scores what was recorded."
            )
        doubt = ""
        if is_written is None and silence > _SILENT_FOR:
            doubt = f" The run may have been killed. If so, {remedy} scores what was recorded."
        if has_ended:
            return "scoring", f"The run has ended, and is being scored.{doubt}"
        if silence > _SILENT_FOR:
            return "running", f"Nothing has been recorded for {silence:.0f} s.{doubt}"
        return "running", ""

    def _read_manifest(self, folder: Path) -> Manifest | None:
        """Return the folder's manifest, and forget the earlier run if this is another one's."""
        path = file_in(folder, MANIFEST)
        if path is None:
            self._stamp = self._manifest = self._view = None
            return None
        status = path.stat()
        stamp = (status.st_ino, status.st_mtime_ns)
        if stamp != self._stamp:
            earlier, manifest = self._manifest, Manifest.read(folder)
            # A run writes its manifest twice: at its start, and when it has ended.
            is_same_run = (
                earlier is not None
                and earlier.started == manifest.started
                and earlier.aborted == _IN_PROGRESS != manifest.aborted
            )
            if not is_same_run:
                self._view = None
                self._run = secrets.token_hex(8)
            self._stamp = stamp
            self._manifest = manifest
            self._last_change = time.monotonic()
        return self._manifest
