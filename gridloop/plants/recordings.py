"""A measured input: one column of a file, against time."""

import hashlib
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.errors import InputError, OptionError, listing
from gridloop.core.options import Options
from gridloop.plants.tables import Decimal, Table, is_blank, is_number, read_table
from gridloop.plants.timestamps import DateOrder, Timeline, TimeUnit, find_time_column, read_times

_GAP = 10  # times the usual step


class Recording(Options):
    """A column of a CSV file. Values between rows, and in empty cells, are interpolated linearly."""

    file: str
    column: str
    time: str | None = None
    """The time column. By default it is found by its name or its dates."""
    start: float | str = 0.0
    """Where the run begins: seconds after the first row, or a date and time."""
    scale: float = 1.0
    where: dict[str, str | float] = {}
    """Keeps only the rows with these values in these columns."""
    time_unit: TimeUnit | None = None
    dates: DateOrder | None = None
    decimal: Decimal | None = None
    sha256: str | None = None
    """If given, the file must have this hash. A run folder's scenario sets it."""

    def read(
        self, duration: float, warn: Callable[[str], None] = lambda text: None, lowest: float = -np.inf
    ) -> tuple[Floats, Floats]:
        """Times from the run's start, ascending, and the scaled values at them."""
        with _blaming("file"):
            table = read_table(Path(self.file))
        if self.sha256 not in (None, file_hash(table.path)):
            raise OptionError(("sha256",), f"{self.file} has changed. To use it as it is now, delete this key.")
        with _blaming("where"):
            table = self._selected(table)
        with _blaming("column"):
            column = table.find(self.column)
            values = table.numbers(column, self.decimal)
        with _blaming("time"):
            time_column = table.find(self.time) if self.time else find_time_column(table)
            timeline = read_times(table, time_column, self.time_unit, self.dates, self.decimal)
            rows = _in_order(table, time_column, timeline.seconds, values)
        if len(rows) < 2:
            raise OptionError(("column",), f"'{table.names[column]}' in {self.file} has fewer than two values")
        times = timeline.seconds[rows] - self._origin(timeline)
        if times[0] > 1e-6 or times[-1] < 0:
            span = f"from {times[0]:+.10g} s to {times[-1]:+.10g} s"
            raise OptionError(("start",), f"the run would start outside the recording, whose values run {span}")
        if times[-1] < duration - 1e-6:
            problem = f"the recording ends {times[-1]:.10g} s after the start, but the run lasts {duration:.10g} s."
            raise OptionError(("file",), f"{problem} Shorten `duration`, or start earlier.")
        values = values[rows] * self.scale
        used = slice(max(bisect_right(times, 0.0) - 1, 0), bisect_left(times, duration) + 1)
        if values[used].min() < lowest:
            problem = f"is below {lowest:g}. If it marks a missing value, empty the cell."
            raise OptionError(("column",), str(table.complaint(rows[used][values[used].argmin()], column, problem)))
        for doubt in (*table.doubts, *_gaps(times, used)):
            warn(f"{table.path.name}: {doubt}")
        return times, values

    def _selected(self, table: Table) -> Table:
        for name, wanted in self.where.items():
            cells = table.cells(table.find(name))
            if isinstance(wanted, str):
                chosen = [cell == wanted.strip() for cell in cells]
            else:
                chosen = (table.numbers(table.find(name), self.decimal) == wanted).tolist()
            if not any(chosen):
                raise InputError(f"no row has {name} = {wanted}. The file has: {listing(dict.fromkeys(cells))}.")
            table = table.keep(chosen)
        return table

    def _origin(self, timeline: Timeline) -> float:
        if not isinstance(self.start, str):
            return float(np.nanmin(timeline.seconds)) + self.start
        if not timeline.dated:
            raise OptionError(("start",), "the recording has no dates, so give seconds after its first row")
        try:
            moment = datetime.fromisoformat(self.start)
        except ValueError:
            problem = f"'{self.start}' is neither a number of seconds nor a time such as 2020-01-31T12:00:00"
            raise OptionError(("start",), problem) from None
        return moment.replace(tzinfo=moment.tzinfo or timeline.zone).timestamp()


def _gaps(times: Floats, used: slice) -> Iterator[str]:
    steps, usual = np.diff(times[used]), np.median(np.diff(times))
    if len(steps) and steps.max() > _GAP * usual:
        start = times[used][steps.argmax()]
        yield f"values are {usual:g} s apart, but a gap of {steps.max():g} s from {start:g} s on is bridged by a line."


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise OptionError((key,), str(error)) from None


def _in_order(table: Table, time_column: int, seconds: Floats, values: Floats) -> list[int]:
    """The rows that have a value, by time. A row that merely repeats another counts once."""
    rows: list[int] = []
    for row in np.argsort(seconds, kind="stable").tolist():
        if np.isnan(values[row]):
            continue
        if np.isnan(seconds[row]):
            raise table.complaint(row, time_column, "is empty, though the row has a value")
        if not rows or seconds[row] > seconds[rows[-1]]:
            rows.append(row)
        elif values[row] != values[rows[-1]]:
            remedy = _how_to_tell_apart(table, rows[-1], row)
            raise table.complaint(row, time_column, f"is also on line {table.lines[rows[-1]]}. {remedy}")
    return rows


def _how_to_tell_apart(table: Table, one: int, other: int) -> str:
    for name, first, second in zip(table.names, table.rows[one], table.rows[other], strict=False):
        if first != second and not is_blank(first) and not is_number(first.strip()) and ":" not in first:
            return f'Choose one series, as in where = {{ "{name}" = "{first.strip()}" }}.'
    return "Choose one series with where = { COLUMN = VALUE }, or give each row a full date and time."
