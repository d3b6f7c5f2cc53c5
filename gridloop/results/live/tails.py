"""Reads a table of a run folder while it grows, each row once."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gridloop.core.arrays import Floats
from gridloop.core.errors import InputError
from gridloop.results.live.files import file_in
from gridloop.results.storage.tables import is_series, stream_schema, with_all_findings

_BYTES_AT_ONCE = 2 << 20


def numbers_of(rows: pa.Table) -> Floats:
    """Return rows of a series' stream as a matrix, whose first column is the time."""
    column = rows.column(0)
    parts = [chunk.flatten().to_numpy() for chunk in column.chunks]
    numbers: Floats = np.concatenate([np.empty(0), *parts])
    return numbers.reshape(-1, column.type.list_size)


class Tail:
    """The rows of one table that have not been taken yet, in the form of its stream.

    No file stays open, so that sealing can delete the stream. The rest is then read from Parquet.
    """

    def __init__(self, folder: Path, table: str, schema: pa.Schema) -> None:
        self._folder = folder
        self._table = table
        self._schema = schema
        self._stored_schema: pa.Schema | None = None  # an earlier version had fewer columns
        self._offset = 0  # of the stream's next message, in bytes
        self._rows_read = 0
        self._sealed: Iterator[pa.RecordBatch] | None = None
        self._waiting: list[pa.Table] = []
        self.newest = -np.inf
        """The latest time in any row that has been read, in seconds."""
        self.is_behind = False
        """Whether the file may hold more rows than have been read."""

    def read(self) -> None:
        """Read on, until the file ends or about `_BYTES_AT_ONCE` wait to be taken."""
        size = sum(rows.nbytes for rows in self._waiting)
        batches = self._batches()
        self.is_behind = True
        while size < _BYTES_AT_ONCE:
            batch = next(batches, None)
            if batch is None:
                self.is_behind = False
                return
            rows = pa.Table.from_batches([batch])
            self._waiting.append(rows)
            self.newest = max(self.newest, self._times(rows).max(initial=-np.inf))
            size += rows.nbytes

    def take(self, until: float) -> pa.Table:
        """Remove and return the rows that have been read, up to this time in seconds."""
        if not self._waiting:
            return stream_schema(self._schema).empty_table()
        rows = pa.concat_tables(self._waiting, promote_options="permissive")
        is_due = self._times(rows) <= until
        self._waiting = [] if is_due.all() else [rows.filter(~is_due)]
        due = rows.filter(is_due)
        if self._table.startswith("steps/"):
            return with_all_findings(due).select(self._schema.names)
        return due

    def _times(self, rows: pa.Table) -> Floats:
        times: Floats = numbers_of(rows)[:, 0] if is_series(self._schema) else rows[0].to_numpy()
        return times

    def _batches(self) -> Iterator[pa.RecordBatch]:
        if self._sealed is None:
            if stream := file_in(self._folder, f"{self._table}.arrows"):
                return self._streamed(stream)
            if sealed := file_in(self._folder, f"{self._table}.parquet"):
                self._sealed = self._rest_of(sealed)
        return self._sealed or iter(())

    def _streamed(self, path: Path) -> Iterator[pa.RecordBatch]:
        # A message that is half written cannot be read, and is tried again the next time.
        with suppress(EOFError, OSError, pa.ArrowInvalid), pa.OSFile(str(path)) as file:
            file.seek(self._offset)
            while True:
                message = pa.ipc.read_message(file)
                if self._stored_schema is None:
                    self._stored_schema = pa.ipc.read_schema(message)
                    self._offset = file.tell()
                    continue
                batch = pa.ipc.read_record_batch(message, self._stored_schema)
                self._offset = file.tell()
                self._rows_read += len(batch)
                yield batch

    def _rest_of(self, path: Path) -> Iterator[pa.RecordBatch]:
        """Yield the rows of the Parquet file that the stream has not given."""
        rows_at_once = max(1, _BYTES_AT_ONCE // (8 * len(self._schema)))
        to_skip = self._rows_read
        try:
            with pq.ParquetFile(path) as file:
                # Reading all groups through one iterator would buffer the whole file.
                for group in range(file.num_row_groups):
                    count = file.metadata.row_group(group).num_rows
                    if to_skip < count:
                        rows = self._as_streamed(file.read_row_group(group, use_threads=False))
                        yield from rows[to_skip:].to_batches(rows_at_once)
                    to_skip = max(to_skip - count, 0)
        except (OSError, pa.ArrowInvalid):
            raise InputError(f"{path} is missing or damaged") from None

    def _as_streamed(self, rows: pa.Table) -> pa.Table:
        if not is_series(self._schema):
            return rows
        numbers = np.column_stack([column.to_numpy() for column in rows.columns]).ravel()
        lists = pa.FixedSizeListArray.from_arrays(numbers, len(self._schema))
        return pa.table([lists], schema=stream_schema(self._schema))
