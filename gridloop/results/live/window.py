"""Holds the newest rows of a run in memory, as `Tables` for the report's code."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridloop.core.arrays import Floats
from gridloop.results.live.tails import numbers_of
from gridloop.results.storage.table_sources import Columns
from gridloop.results.storage.tables import is_series


@dataclass
class _Matrix:
    """The `Columns` of some rows of a series."""

    times: Floats
    numbers: Floats
    positions: Mapping[str, int]

    def __getitem__(self, name: str) -> Floats:
        return self.numbers[:, self.positions[name]].copy()


class _Series:
    """A matrix with room for more rows, so that adding some seldom copies the others."""

    def __init__(self, names: Sequence[str]) -> None:
        self.positions = {name: position for position, name in enumerate(names)}
        self._room = np.empty((0, len(names)))
        self.numbers = self._room

    def add(self, rows: Floats) -> None:
        before = len(self.numbers)
        after = before + len(rows)
        if after > len(self._room):
            self._room = np.empty((after + after // 2, rows.shape[1]))
            self._room[:before] = self.numbers
        self._room[before:after] = rows
        self.numbers = self._room[:after]


class Window:
    """The rows of some of a run's tables, from the time `start` on."""

    def __init__(self, schemas: Mapping[str, pa.Schema], start: float = -np.inf) -> None:
        self._schemas = schemas
        self._start = start
        self._series: dict[str, _Series] = {}
        self._others: dict[str, pa.Table] = {}
        for table, schema in schemas.items():
            if is_series(schema):
                self._series[table] = _Series(schema.names)
            else:
                self._others[table] = schema.empty_table()

    @property
    def times(self) -> Floats:
        """The times of the truth, in seconds."""
        return self._series["truth"].numbers[:, 0]

    @property
    def size(self) -> int:
        """The bytes that the rows take."""
        series = sum(series.numbers.nbytes for series in self._series.values())
        return series + sum(int(rows.nbytes) for rows in self._others.values())

    def add(self, table: str, rows: pa.Table) -> None:
        """Append rows in the form of their stream, but none from before the start."""
        if table in self._series:
            numbers = numbers_of(rows)
            self._series[table].add(numbers[numbers[:, 0] >= self._start])
        elif len(rows):
            recent = rows.filter(pc.field("time") >= self._start).cast(self._schemas[table])
            self._others[table] = pa.concat_tables([self._others[table], recent]).combine_chunks()

    def split(self, time: float) -> tuple["Window", "Window"]:
        """Return a window with the rows before this time, and one with all others."""
        earlier = Window(self._schemas, self._start)
        later = Window(self._schemas, time)
        for table, series in self._series.items():
            first_later = series.numbers[:, 0].searchsorted(time)
            earlier._series[table].add(series.numbers[:first_later])
            later._series[table].add(series.numbers[first_later:])
        for table, rows in self._others.items():
            earlier.add(table, rows.filter(pc.field("time") < time))
            later.add(table, rows)
        return earlier, later

    def series(self, table: str, names: Sequence[str]) -> Columns:
        """Return a table of series."""
        series = self._series[table]
        return _Matrix(series.numbers[:, 0].copy(), series.numbers, series.positions)

    def read(self, table: str, columns: Sequence[str] | None = None) -> pa.Table:
        """Return any other table, or some of its columns."""
        rows = self._others[table]
        return rows if columns is None else rows.select(columns)

    def batches(self, table: str) -> Iterator[pa.RecordBatch]:
        """Yield any other table a part at a time."""
        yield from self._others[table].to_batches()
