"""Where a run's tables are read from, and the source that reads a finished run's Parquet files.

The wide tables are read a few columns at a time, so that a large run fits in memory.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

import pyarrow as pa

from gridloop.core.arrays import Floats
from gridloop.results.storage.tables import read_batches, read_table

_CELLS_AT_ONCE = 500_000
_BLOCKS_OF_TRUTH = 3


class Columns(Protocol):
    """A table of series: the times of its rows, and each column by its name."""

    times: Floats

    def __getitem__(self, name: str) -> Floats: ...


class Tables(Protocol):
    """Where `Records` gets a run's tables. Each is named by its path without a file extension."""

    def series(self, table: str, names: Sequence[str]) -> Columns:
        """Return a table of series, whose columns after the time have these names."""

    def read(self, table: str, columns: Sequence[str] | None = None) -> pa.Table:
        """Return any other table, or some of its columns."""

    def batches(self, table: str) -> Iterator[pa.RecordBatch]:
        """Yield any other table a part at a time."""


class SealedTables:
    """The `Tables` in a run folder's Parquet files."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def series(self, table: str, names: Sequence[str]) -> Columns:
        return _SealedColumns(self._folder, table, names)

    def read(self, table: str, columns: Sequence[str] | None = None) -> pa.Table:
        return read_table(self._folder, table, columns)

    def batches(self, table: str) -> Iterator[pa.RecordBatch]:
        return read_batches(self._folder, table)


class _SealedColumns:
    """A table of series, which is read in blocks of neighbouring columns."""

    def __init__(self, folder: Path, table: str, names: Sequence[str]) -> None:
        self._folder = folder
        self._table = table
        self._names = list(names)
        self.times: Floats = read_table(folder, table, ["time"])["time"].to_numpy()
        # The truth is read again for every source, and each read parses the file's whole footer.
        kept = _BLOCKS_OF_TRUTH if table == "truth" else 1
        self._blocks: deque[dict[str, Floats]] = deque(maxlen=kept)

    def __getitem__(self, name: str) -> Floats:
        for block in self._blocks:
            if name in block:
                return block[name]
        width = max(1, _CELLS_AT_ONCE // max(len(self.times), 1))
        first = self._names.index(name) // width * width
        table = read_table(self._folder, self._table, self._names[first : first + width])
        self._blocks.append({column: table[column].to_numpy() for column in table.column_names})
        return self._blocks[-1][name]
