"""Scores how well the plant's true signals have kept to an objective.

The scored time is cut into intervals of 1 / rate, and the truth x in the middle of each stands for
it. With the intervals' lengths w, the reference r and the band [low, high]:

    rms = sqrt(sum(w (x - r)^2) / sum(w))
    excursion = max(low - x, x - high, 0)
    time_outside = the sum of w where the excursion is above 0

Rows of the truth at other instants are not used, since they depend on the sensors.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from gridloop.core.arrays import Floats, Mask, wrap_angle
from gridloop.core.errors import listing
from gridloop.core.shown_units import shown_unit
from gridloop.core.ticks import TICKS_PER_SECOND, intervals, to_ticks
from gridloop.results.scoring.control_types import DeviationScores, ObjectiveScores
from gridloop.results.scoring.settling import settling_times
from gridloop.results.storage.aligned_tables import Records
from gridloop.results.storage.manifest import ObjectiveRecord

_DISTURBING_SOURCES = ("event", "plant")
_NAMES_SHOWN = 4
# An excursion or rms between the instants is told of if it is this much larger than was scored.
_MISSED_FACTOR = 2.0
_MISSED_SHARE_OF_BAND = 0.01
_NEGLIGIBLE = 1e-9  # pu


@dataclass(frozen=True)
class _Course:
    """What one signal did, or several together. The masks have an entry for each interval."""

    outside: Mask
    away: Mask
    """Where it is not known to be where it should settle."""
    unknown: Mask
    """Where the truth has a gap, or the run did not get to."""
    squares: float
    """The integral of (x - r)^2 over the known time."""
    known_time: float
    lowest: float
    highest: float

    def joined(self, other: "_Course") -> "_Course":
        """Return the course of both together, which is outside whenever either is."""
        return _Course(
            outside=self.outside | other.outside,
            away=self.away | other.away,
            unknown=self.unknown | other.unknown,
            squares=self.squares + other.squares,
            known_time=self.known_time + other.known_time,
            lowest=np.fmin(self.lowest, other.lowest),
            highest=np.fmax(self.highest, other.highest),
        )


class ObjectiveScorer:
    """Scores one objective of a run, and holds only one signal's values at a time."""

    def __init__(self, records: Records, name: str) -> None:
        manifest = records.manifest
        self._records = records
        self._name = name
        self._objective = manifest.objectives[name]
        start = to_ticks(manifest.warmup)
        pairs = intervals(self._objective.rate, start, to_ticks(manifest.duration))
        middles, ends = np.fromiter(pairs, dtype=(np.int64, 2)).reshape(-1, 2).T
        edges = np.append(start, ends)
        self._edges = edges / TICKS_PER_SECOND
        self._ticks = np.diff(edges)  # whole numbers, so that their sums are exact
        self._instants = middles / TICKS_PER_SECOND
        is_recorded = np.isin(self._instants, records.truth.times)
        self._is_complete = bool(len(is_recorded) and is_recorded.all())
        self._reached = self._share(is_recorded)
        self._disturbances = _disturbances(records, self._objective)
        self._by_signal: dict[str, DeviationScores] = {}
        self._de_energised: list[str] = []
        self._excursion_in_any_row = 0.0
        self._squares_in_all_rows = 0.0
        self._count_in_all_rows = 0

    def scores(self) -> ObjectiveScores:
        """Return the figures. They are undefined if the run did not reach its end."""
        objective = self._objective
        whole = reduce(_Course.joined, map(self._score_signal, objective.signals))
        times = self._settling_times(whole)
        has_times = len(times) > 0
        return ObjectiveScores(
            unit=self._records.signals[objective.signals[0]].unit,
            reference=objective.reference,
            band=objective.band,
            rate=objective.rate,
            coverage=self._share(~whole.unknown) if self._is_complete else self._reached,
            **self._figures(whole),
            median_settling_time=float(np.median(times)) if has_times else np.nan,
            disturbances=len(times) if has_times else None,
            unsettled=int(np.isinf(times).sum()) if has_times else None,
            signals=self._by_signal,
        )

    def warnings(self, scores: ObjectiveScores) -> Iterator[str]:
        """Yield what the reader of these finished scores should know."""
        subject = f"The objective '{self._name}'"
        if not self._is_complete:
            yield f"{subject} is not scored, since the run did not reach its end."
            return
        if (coverage := scores["coverage"] or 0.0) < 1:
            yield (
                f"{subject} has gaps in its signals for {100 * (1 - coverage):.3g} % of the time. "
                "Its figures leave them out, but a signal does not settle in a gap."
            )
        if self._de_energised:
            names = listing(self._de_energised, _NAMES_SHOWN)
            yield f"{subject} counts {names} as outside its band while de-energised."
        if missed := self._missed(scores):
            amount = f"{missed} {shown_unit(scores['unit'])}".rstrip()
            yield (
                f"{subject} has missed {amount} between its instants. "
                f"Raise its `rate`, which is {self._objective.rate:g}."
            )

    def _missed(self, scores: ObjectiveScores) -> str | None:
        """Describe what the other rows of the truth show to be much worse than it was scored."""
        band, scored = self._objective.band, scores["worst_excursion"]
        if band and scored is not None:
            noticeable = _MISSED_FACTOR * scored + _MISSED_SHARE_OF_BAND * (band[1] - band[0])
            if self._excursion_in_any_row > noticeable:
                return f"an excursion of {self._excursion_in_any_row:.3g}"
        rms = np.sqrt(self._squares_in_all_rows / max(self._count_in_all_rows, 1))
        negligible = _NEGLIGIBLE * self._records.signals[self._objective.signals[0]].base
        if scores["rms"] is not None and rms > _MISSED_FACTOR * scores["rms"] + negligible:
            return f"a deviation with an rms of {rms:.3g}"
        return None

    def _score_signal(self, name: str) -> _Course:
        course = self._course(name)
        self._by_signal[name] = self._figures(course)
        return course

    def _course(self, name: str) -> _Course:
        objective = self._objective
        values = np.full(len(self._instants), np.nan)
        is_dead = np.zeros(len(values), dtype=bool)
        if self._is_complete:
            values, is_dead = self._read(name)
        unknown = np.isnan(values)
        deviations = values - objective.reference
        outside = (self._excursions(values) > 0) | is_dead
        away = outside | unknown
        if objective.tolerance is not None:
            away = ~(np.abs(deviations) <= objective.tolerance) | is_dead
        lengths = self._ticks[~unknown] / TICKS_PER_SECOND
        return _Course(
            outside=outside,
            away=away,
            unknown=unknown,
            squares=float((lengths * deviations[~unknown] ** 2).sum()),
            known_time=float(lengths.sum()),
            lowest=np.fmin.reduce(values, initial=np.nan),
            highest=np.fmax.reduce(values, initial=np.nan),
        )

    def _read(self, name: str) -> tuple[Floats, Mask]:
        """Return a signal's truth at the instants, and when its bus was de-energised."""
        records = self._records
        signal = records.signals[name]
        times = records.truth.times
        values = records.truth[name]
        if signal.angle:
            values = self._objective.reference + wrap_angle(values - self._objective.reference)
        # A sample at the very end of the warm-up still shows the state within it.
        in_all_rows = values[times > records.manifest.warmup]
        self._squares_in_all_rows += np.nansum((in_all_rows - self._objective.reference) ** 2)
        self._count_in_all_rows += int(np.isfinite(in_all_rows).sum())
        excursions = self._excursions(in_all_rows)
        self._excursion_in_any_row = np.fmax.reduce(excursions, initial=self._excursion_in_any_row)
        is_dead = ~records.energised(signal, self._instants)
        if is_dead.any():
            self._de_energised.append(name)
        return values[times.searchsorted(self._instants)], is_dead

    def _excursions(self, values: Floats) -> Floats:
        low, high = self._objective.band or (np.nan, np.nan)
        excursions: Floats = np.maximum(low - values, values - high).clip(min=0)
        return excursions

    def _figures(self, course: _Course) -> DeviationScores:
        decided = self._ticks[course.outside | ~course.unknown].sum()
        is_judged = self._objective.band is not None and decided > 0
        outside = self._ticks[course.outside].sum()
        times = self._settling_times(course)
        return DeviationScores(
            rms=np.sqrt(course.squares / course.known_time) if course.known_time else np.nan,
            time_outside=outside / TICKS_PER_SECOND if is_judged else np.nan,
            share_outside=outside / decided if is_judged else np.nan,
            worst_excursion=self._excursions(np.array([course.lowest, course.highest])).max(),
            settling_time=times.max() if len(times) else np.nan,
            lowest=course.lowest,
            highest=course.highest,
        )

    def _settling_times(self, course: _Course) -> Floats:
        objective = self._objective
        if not self._is_complete or (objective.band is None and objective.tolerance is None):
            return np.zeros(0)
        times = settling_times(course.away, self._edges, self._disturbances, objective.dwell)
        # A quiet start is no disturbance, and would lower the median.
        first = self._disturbances[0]
        is_quiet_start = times[0] == 0 and (first == 0 or first < self._edges[0])
        return np.round(times[1:] if is_quiet_start and len(times) > 1 else times, 9)

    def _share(self, marked: Mask) -> float:
        return float(self._ticks[marked].sum() / max(self._ticks.sum(), 1))


def _disturbances(records: Records, objective: ObjectiveRecord) -> Floats:
    """Return the times from which settling counts, from the last one that the warm-up holds."""
    stated = objective.disturbances
    if stated is None:
        journal = records.table("journal")
        stated = journal["time"][journal["source"].isin(_DISTURBING_SOURCES)].tolist()
    ticks = np.unique([0, *map(to_ticks, stated)])
    first = ticks.searchsorted(to_ticks(records.manifest.warmup), side="right") - 1
    times: Floats = ticks[first:] / TICKS_PER_SECOND
    return times
