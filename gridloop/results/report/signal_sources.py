"""Reads the series of a run's signals from each source: the truth, a sensor or an estimator.

A source is read in the order of its columns, since wide tables are loaded a block at a time.
"""

from collections.abc import Callable, Container, Iterator
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from gridloop.core.arrays import Floats, Indices, wrap_angle
from gridloop.core.signals import Signal
from gridloop.results.report.series import extremes
from gridloop.results.storage.aligned_tables import EstimatorRecords, Records, Series

_MOST_VALUES_KEPT = 1_000_000


class Column(NamedTuple):
    """What one source has of one signal."""

    name: str
    """The name of the channel, the output or the signal."""
    signal: Signal | None
    """It is None for an output that the plant does not have."""
    read: Callable[[], Series]

    @property
    def plot(self) -> str:
        """The name of the plot to which it belongs."""
        return self.signal.name if self.signal else self.name

    @property
    def is_angle(self) -> bool:
        """Whether its values are angles in radians."""
        return self.signal is not None and self.signal.angle


class Source:
    """The truth, a sensor or an estimator. A small one is read only once."""

    def __init__(
        self, kind: Literal["truth", "sensor", "estimator"], name: str, columns: list[Column]
    ) -> None:
        self.kind = kind
        self.name = name
        self.columns = columns
        self._kept: dict[str, Series] = {}

    def read(self, plots: Container[str]) -> Iterator[tuple[Column, Series]]:
        """Yield the columns that belong to these plots, each with its series."""
        for column in self.columns:
            if column.plot in plots:
                series = self._kept.get(column.name) or column.read()
                if len(series.times) * len(self.columns) <= _MOST_VALUES_KEPT:
                    self._kept[column.name] = series
                yield column, series


def sources_of(records: Records) -> list[Source]:
    """Return the truth, each sensor and each estimator."""
    true_columns = [
        Column(name, signal, partial(_true_series, records, name))
        for name, signal in records.signals.items()
        if not signal.recorded
    ]
    by_sensor: dict[str, list[Column]] = {}
    for channel in records.manifest.channels:
        read = partial(records.measured, channel)
        column = Column(channel.name, records.signals[channel.signal], read)
        by_sensor.setdefault(channel.sensor, []).append(column)
    return [
        Source("truth", "truth", true_columns),
        *(Source("sensor", name, columns) for name, columns in by_sensor.items()),
        *(Source("estimator", name, _outputs(own)) for name, own in records.estimators.items()),
    ]


def _true_series(records: Records, name: str) -> Series:
    times = records.truth.times
    return Series(times, records.truth[name], errors=np.zeros(len(times)))


def _outputs(estimator: EstimatorRecords) -> list[Column]:
    signal_of = {output.name: output.signal for output in estimator.outputs()}
    return [
        Column(name, signal_of.get(name), partial(estimator.held, name, signal_of.get(name)))
        for name in estimator.record.outputs
    ]


class SharedInstants:
    """Thins all angles of one source to the same instants, so that any two can be subtracted.

    In each interval it keeps the instants of the highest and the lowest of all the angles' errors.
    A source without errors keeps those of the angle that moves most against the first.
    """

    def __init__(self, source: Source, plots: Container[str], clock: Floats) -> None:
        present = np.zeros(len(clock), dtype=bool)
        errors = np.zeros(len(clock))
        moves = np.zeros(len(clock))
        first: Floats | None = None
        for _, series in source.read(plots):
            rows = clock[:-1].searchsorted(series.times)
            present[rows] = True
            _keep_largest(errors, rows, series.errors)
            if first is None:
                first = np.zeros(len(clock))
                first[rows] = series.values
            elif not errors.any():
                apart = series.values - first[rows]
                _keep_largest(moves, rows, wrap_angle(apart - apart[:1]))
        self._times = clock[present]
        self._guide = (errors if errors.any() else moves)[present]
        self._chosen: dict[tuple[int, ...], Floats] = {}

    def among(self, times: Floats, *counts: int) -> Indices:
        """Return the positions of those times that a thinning to any of these counts keeps."""
        if counts not in self._chosen:
            kept = np.concatenate([extremes(self._guide, count) for count in counts])
            self._chosen[counts] = self._times[np.unique(kept)]
        chosen = self._chosen[counts]
        positions = times[:-1].searchsorted(chosen)
        found: Indices = positions[times[positions] == chosen]
        return found


def _keep_largest(largest: Floats, rows: Indices, values: Floats) -> None:
    is_larger = np.abs(values) > np.abs(largest[rows])
    largest[rows[is_larger]] = values[is_larger]
