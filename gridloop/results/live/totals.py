"""Counts each estimator's latencies and deadline misses over a whole run, in fixed memory."""

import math
from typing import TypedDict

import numpy as np
import pyarrow as pa

from gridloop.core.arrays import Floats
from gridloop.results.report.formatting import percent, seconds, whole
from gridloop.results.scoring.timing import missed_deadline, most_lateness
from gridloop.results.storage.aligned_tables import after_warmup
from gridloop.results.storage.manifest import Manifest

HEADINGS = ("Steps", "Median latency", "p99", "Longest", "Deadline", "Missed deadlines")
_EDGES = np.geomspace(1e-7, 1e4, 25_400)  # s; each is 0.1 % above the one before


class Durations:
    """A histogram of times in seconds. Its figures are None while it is empty."""

    def __init__(self) -> None:
        self._counts = np.zeros(len(_EDGES) + 1, dtype=np.int64)
        self.longest: float | None = None

    def add(self, durations: Floats) -> None:
        """Count the finite ones of these."""
        known = durations[np.isfinite(durations)]
        if len(known):
            np.add.at(self._counts, _EDGES.searchsorted(known), 1)
            self.longest = max(self.longest or 0.0, float(known.max()))

    def quantile(self, share: float) -> float | None:
        """Return what `numpy.quantile` would, or at most 0.1 % more."""
        if self.longest is None:
            return None
        cumulative = self._counts.cumsum()
        rank = share * (cumulative[-1] - 1)
        bins = cumulative.searchsorted([math.floor(rank), math.ceil(rank)], side="right")
        below, above = np.minimum(np.append(_EDGES, np.inf)[bins], self.longest)
        return float(below + (rank % 1) * (above - below))


class TotalsRow(TypedDict):
    """One estimator's row in the table of `assets/live.html`."""

    name: str
    cells: list[str]
    has_missed: bool
    is_valid: bool
    """False if the testbed itself has fallen behind, so that the times say little."""


class Totals:
    """One estimator's steps after the warm-up, judged as `score_timing` does."""

    def __init__(self, manifest: Manifest, name: str) -> None:
        self._manifest = manifest
        self._name = name
        record = manifest.estimators[name]
        self._timing = record.timing
        # An emulator's times are not a chip's, and a replayed estimator had no deadline.
        self._is_timed = not record.is_emulated and not manifest.was_replayed(name)
        self._steps = 0
        self._misses = 0
        self._latency = Durations()
        self._lateness = Durations()

    def add(self, steps: pa.Table) -> None:
        """Count these new steps."""
        scored = after_warmup(self._manifest, steps["time"].to_numpy())
        self._steps += int(scored.sum())
        self._lateness.add(steps["lateness"].to_numpy()[scored])
        if self._is_timed:
            latency = steps["latency"].to_numpy()[scored]
            self._misses += int(missed_deadline(latency, self._timing.deadline).sum())
            self._latency.add(latency)

    def row(self) -> TotalsRow:
        """Return the figures that `HEADINGS` name."""
        misses = whole(self._misses if self._is_timed else None)
        if self._misses:
            misses += f" ({percent(self._misses / self._steps)})"
        latencies = (self._latency.quantile(0.5), self._latency.quantile(0.99))
        times = map(seconds, (*latencies, self._latency.longest, self._timing.deadline))
        allowed = most_lateness(self._timing.deadline, 1 / self._timing.rate)
        return TotalsRow(
            name=self._name,
            cells=[whole(self._steps), *times, misses],
            has_missed=self._misses > 0,
            is_valid=(self._lateness.quantile(0.99) or 0.0) <= allowed,
        )
