"""Counts what became of a controller's set-points, and measures its effort.

The effort is that of the values u that the plant took. Each holds until the next arrives, and u is
the set-point's `initial` before the first and after a fallback. Over the scored time T:

    rms = sqrt(integral((u - initial)^2) / T)
    travel = the sum of |u[k] - u[k-1]|

The table is read in batches, so that a long run fits in memory.
"""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats
from gridloop.core.control import CommandStatus, SetPoint
from gridloop.results.scoring.control_types import (
    ControllerFacts,
    ControlScores,
    SetPointEffort,
    TotalEffort,
)
from gridloop.results.scoring.statistics import spread
from gridloop.results.storage.aligned_tables import Records
from gridloop.results.storage.manifest import ControlRecord

_ACTED = (CommandStatus.APPLIED, CommandStatus.CLIPPED)
_WITHOUT_A_VALUE = {
    CommandStatus.IDLE,
    CommandStatus.NO_ESTIMATE,
    CommandStatus.LATE,
    CommandStatus.AFTER_END,
}
_WORTH_A_WARNING = {
    CommandStatus.CLIPPED: "were clipped to the plant's limits.",
    CommandStatus.LOST: "were lost on their link.",
    CommandStatus.OVERTAKEN: "arrived after those of a later frame.",
    CommandStatus.LATE: "were not ready in time. Raise control.timing.delay.",
    CommandStatus.NO_ESTIMATE: "were not computed, since an input had no estimate.",
}
"""How the sentence ends that is shown if more than half of the set-points have this status."""


def moves_of(rows: pd.DataFrame) -> pd.DataFrame:
    """Return those rows of `commands` that have changed what the plant follows."""
    return rows[rows["status"].isin([*_ACTED, CommandStatus.FALLBACK])]


def applied_steps(rows: pd.DataFrame, end: float) -> tuple[Floats, Floats]:
    """Return the times and values of the corners of one set-point's course, until `end`.

    The values are NaN while it is on its schedule.
    """
    moves = moves_of(rows).sort_values("arrival", kind="stable")
    arrivals = moves["arrival"].to_numpy()
    times = np.append(arrivals, arrivals.max(initial=end)).repeat(2)[1:-1]
    return times, moves["applied"].to_numpy().repeat(2)


class _EffortMeter:
    """Sums up the effort of one set-point from `start` on."""

    def __init__(self, set_point: SetPoint, start: float) -> None:
        self.set_point = set_point
        self._start = start
        self._time = start
        self._distance = 0.0  # from `initial`
        self._squares = 0.0
        self._travel = 0.0

    def add(self, arrivals: Floats, values: Floats) -> None:
        """Take further values in the order of their arrival. NaN stands for a fallback."""
        distances = np.where(np.isnan(values), 0.0, values - self.set_point.initial)
        distances = np.append(self._distance, distances)
        times = np.append(self._time, arrivals.clip(min=self._start))
        self._squares += np.sum(distances[:-1] ** 2 * np.diff(times))
        self._travel += np.abs(np.diff(distances))[arrivals >= self._start].sum()
        self._time = times[-1]
        self._distance = distances[-1]

    def until(self, end: float) -> tuple[float, float]:
        """Return the RMS distance and the travel, if the last value holds until `end`."""
        squares = self._squares + np.square(self._distance) * (end - self._time)
        return float(np.sqrt(squares / (end - self._start))), float(self._travel)


class CommandScorer:
    """Reads a run's table `commands` once, and gives its figures and what is wrong with them."""

    def __init__(self, records: Records, control: ControlRecord) -> None:
        self._records = records
        self._control = control
        self._counts: Counter[str] = Counter()
        """By status, after the warm-up."""
        self._all_counts: Counter[str] = Counter()
        self._first_rows: dict[str, dict[str, object]] = {}
        """The first row with each status."""
        self._delays = [np.zeros(0)]
        self._compute_times = [np.zeros(0)]
        self._meters = {
            set_point.name: _EffortMeter(set_point, records.manifest.warmup)
            for set_point in control.set_points
        }
        for batch in records.tables.batches("commands"):
            self._add(batch.to_pandas(use_threads=False))

    def scores(self) -> ControlScores:
        """Return all figures of `control` but the objectives."""
        control = self._control
        counts = {status.value: self._counts[status] for status in CommandStatus}
        total = _total(self._counts)
        return ControlScores(
            controller=ControllerFacts(
                kind=control.kind, estimator=control.estimator, ideal=control.ideal
            ),
            set_points={"total": total, **counts},
            shares={
                status: count / total if total else math.nan
                for status, count in counts.items()
                if status != CommandStatus.FALLBACK
            },
            delay=spread(np.concatenate(self._delays)),
            compute=spread(np.concatenate(self._compute_times)),
            effort=self._effort(),
        )

    def idleness(self) -> Iterator[str]:
        """Yield a reason for the run to fail if the loop was never really closed."""
        if not any(self._all_counts[status] for status in _ACTED) and not self._was_quiet():
            counts = [f"{count} {status}" for status, count in self._all_counts.most_common()]
            yield f"No set-point acted on the plant ({', '.join(counts) or 'there was none'})."

    def faults(self) -> Iterator[str]:
        """Yield a sentence for each fault of the controller itself, in the whole run."""
        counts = self._all_counts
        if first := self._first_rows.get(CommandStatus.FAILED):
            failed, steps = (
                count // len(self._meters)
                for count in (counts[CommandStatus.FAILED], _total(counts))
            )
            yield (
                f"The controller failed in {failed} of {steps} steps, "
                f"first at {first['time']:g} s: {first['message']}"
            )
        if first := self._first_rows.get(CommandStatus.REFUSED):
            yield (
                f"{counts[CommandStatus.REFUSED]} of {_total(counts)} set-points were refused as "
                f"NaN or infinite, first {first['set_point']} at {first['time']:g} s."
            )

    def warnings(self) -> Iterator[str]:
        """Yield a sentence if most of the scored set-points did not act as they were meant to."""
        if self._was_quiet():
            yield "The controller returned None throughout, so no set-point acted on the plant."
        total = _total(self._counts)
        in_time = total - self._counts[CommandStatus.AFTER_END]
        for status, ending in _WORTH_A_WARNING.items():
            if self._counts[status] > in_time / 2:
                yield f"{self._counts[status]} of {total} set-points {ending}"

    def _was_quiet(self) -> bool:
        """Return whether the controller chose to send nothing, as within a deadband."""
        statuses = self._all_counts.keys()
        return CommandStatus.IDLE in statuses and statuses <= _WITHOUT_A_VALUE

    def _add(self, rows: pd.DataFrame) -> None:
        scored = rows[self._records.scored(rows["time"].to_numpy())]
        self._all_counts.update(rows["status"].tolist())
        self._counts.update(scored["status"].tolist())
        for first in rows.drop_duplicates("status").to_dict("records"):
            self._first_rows.setdefault(first["status"], {str(k): v for k, v in first.items()})
        # The set-points of a frame are computed and sent together, so one stands for all.
        frames = scored[scored["set_point"] == self._control.set_points[0].name]
        frames = frames[frames["status"] != CommandStatus.FALLBACK]
        self._delays.append((frames["arrival"] - frames["time"]).round(9).to_numpy())
        self._compute_times.append(frames["compute"].to_numpy(copy=True))
        for name, moves in moves_of(rows).groupby("set_point"):
            self._meters[str(name)].add(moves["arrival"].to_numpy(), moves["applied"].to_numpy())

    def _effort(self) -> TotalEffort:
        manifest = self._records.manifest
        by_set_point = {}
        total_rms = 0.0
        total_travel = 0.0
        for name, meter in self._meters.items():
            # A run that ended early would seem to have needed less.
            rms, travel = (math.nan,) * 2 if manifest.aborted else meter.until(manifest.duration)
            by_set_point[name] = SetPointEffort(rms=rms, travel=travel, unit=meter.set_point.unit)
            total_rms = math.hypot(total_rms, rms / meter.set_point.base)
            total_travel += travel / meter.set_point.base
        return TotalEffort(rms=total_rms, travel=total_travel, set_points=by_set_point)


def _total(counts: Counter[str]) -> int:
    return counts.total() - counts[CommandStatus.FALLBACK]
