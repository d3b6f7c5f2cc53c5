"""Follows one run: a window of its newest rows, and the totals and the history of all."""

from pathlib import Path

import numpy as np

from gridloop.results.live.history import History
from gridloop.results.live.tails import Tail
from gridloop.results.live.totals import Totals
from gridloop.results.live.window import Window
from gridloop.results.storage.aligned_tables import Records
from gridloop.results.storage.manifest import Manifest
from gridloop.results.storage.tables import schemas

MOST_ROWS = 6000
_MOST_BYTES = 32 << 20
_KEPT_SHARE = 0.6  # of a full window; dropping much at once makes that rare


class Follower:
    """Reads the run in a folder step by step. Its memory and the work of a step have bounds.

    The window holds at most `most_rows` rows of the truth, and fewer if the tables are wide.
    """

    def __init__(self, folder: Path, manifest: Manifest, most_rows: int = MOST_ROWS) -> None:
        self.folder = folder
        self.manifest = manifest
        self._most_rows = most_rows
        shown = {
            table: schema
            for table, schema in schemas(manifest).items()
            if table != "samples" and not table.startswith("frames/")
        }
        self._tails = {table: Tail(folder, table, schema) for table, schema in shown.items()}
        self._window = Window(shown)
        self._past = History()
        self.totals = {name: Totals(manifest, name) for name in manifest.estimators}
        self.rows_taken = 0
        """How many rows of all tables have been taken in, so that a change can be noticed."""

    @property
    def is_behind(self) -> bool:
        """Whether more has been written than one step could take in."""
        return any(tail.is_behind for tail in self._tails.values())

    @property
    def time(self) -> float:
        """The simulated time up to which the run has been read, in seconds."""
        return float(self._window.times.max(initial=0.0))

    def advance(self) -> None:
        """Take in the next rows. Raises `InputError` if a table may not or cannot be read."""
        # The recorder writes the truth first. Reading it last gives every step its truth.
        for tail in reversed(self._tails.values()):
            tail.read()
        # All tables advance to one time. A replay has its truth from the start.
        replay = self.manifest.replay
        leaders = ["truth", f"steps/{replay['estimator']}"] if replay else ["truth"]
        until = min(
            tail.newest for table, tail in self._tails.items() if tail.is_behind or table in leaders
        )
        for table, tail in self._tails.items():
            rows = tail.take(until)
            self.rows_taken += len(rows)
            self._window.add(table, rows)
            if table.startswith("steps/"):
                self.totals[table.removeprefix("steps/")].add(rows)
        self._drop_oldest()

    def records(self) -> Records:
        """Return the rows of the window. They are valid until the next `advance`."""
        return Records(self.folder, self.manifest, self._window)

    def history(self, records: Records) -> History:
        """Return the history of the whole run so far, given the present `records`."""
        return self._past.followed_by(records)

    def _drop_oldest(self) -> None:
        times = self._window.times
        fullness = max(len(times) / self._most_rows, self._window.size / _MOST_BYTES)
        if fullness > 1 and len(times):
            kept = int(np.ceil(_KEPT_SHARE * len(times) / fullness))
            dropped, self._window = self._window.split(times[-kept])
            self._past = self._past.followed_by(Records(self.folder, self.manifest, dropped))
