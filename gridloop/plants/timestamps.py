"""Finds a table's time column and turns it into seconds."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Literal

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.errors import InputError, listing
from gridloop.plants.tables import Decimal, Table, is_blank, is_number, plain_name

DateOrder = Literal["day-first", "month-first"]
TimeUnit = Literal["ns", "us", "ms", "s", "min", "h", "d"]

_SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNIT_WORDS = {
    **{unit: unit for unit in _SECONDS_IN},
    **{"sec": "s", "seconds": "s", "minutes": "min", "hr": "h", "hours": "h", "days": "d", "milliseconds": "ms"},
}
_TIME_WORDS = {"t", "time", "timestamp", "datetime", "date", "epoch", "elapsed"}
_DATE = re.compile(r"(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})(?:[T, ]+(.*))?")
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([AP]M)?\s*(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?", re.I)


@dataclass(frozen=True)
class Timeline:
    seconds: Floats
    """For dates, since 1970. NaN where the cell is empty."""
    dated: bool
    zone: tzinfo = UTC
    """The offset of the first row, in which a `start` without one is meant."""


def find_time_column(table: Table) -> int:
    named = [index for index, name in enumerate(table.names) if _TIME_WORDS & set(plain_name(name).split("_"))]
    dated = [
        index
        for index, cell in enumerate(table.rows[0][: len(table.names)])
        if _DATE.fullmatch(cell.strip()) and not is_number(cell.strip())
    ]
    only_time = [index for index in named if _is_only_time(table.names[index])]
    found = dated or only_time or named
    if len(found) == 1 and (dated or only_time):
        return found[0]
    choices = listing(table.names[index] for index in found) or listing(table.names)
    raise InputError(f'cannot tell which column of {table.path} holds the time. Set time = "..." to one of: {choices}.')


def read_times(
    table: Table, column: int, unit: TimeUnit | None, order: DateOrder | None, decimal: Decimal | None
) -> Timeline:
    cells = table.cells(column)
    first = next((cell for cell in cells if not is_blank(cell)), "")
    if is_number(first):
        return _counted(table, column, unit, decimal)
    order = order or _date_order(table, column, cells)
    moments: list[datetime | None] = []
    for row, cell in enumerate(cells):
        try:
            moments.append(None if is_blank(cell) else _moment(cell, order))
        except (ValueError, OverflowError):
            raise table.complaint(row, column, "is not a time. Write it as 2020-01-31T12:00:00.") from None
    present = [(row, moment) for row, moment in enumerate(moments) if moment]
    if not present:
        raise InputError(f"the time column '{table.names[column]}' of {table.path} is empty")
    zone = present[0][1].tzinfo
    for row, moment in present:
        if (moment.tzinfo is None) != (zone is None):
            raise table.complaint(row, column, "and the first row differ: only one has a UTC offset")
    seconds = [moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() if moment else np.nan for moment in moments]
    return Timeline(np.array(seconds), dated=not _CLOCK.fullmatch(first), zone=zone or UTC)


def _is_only_time(name: str) -> bool:
    return set(plain_name(name).split("_")) <= {*_TIME_WORDS, *_UNIT_WORDS, "stamp", "utc", "unix"}


def _counted(table: Table, column: int, unit: str | None, decimal: Decimal | None) -> Timeline:
    values = table.numbers(column, decimal)
    words = re.findall(r"[a-z]+", table.names[column].casefold())
    unit = unit or next((_UNIT_WORDS[word] for word in words if word in _UNIT_WORDS), None)
    first = float(np.nanmin(values))
    for epoch_unit in [unit] if unit else ["s", "ms", "us", "ns"]:
        if 6e8 < first * _SECONDS_IN[epoch_unit] < 4.2e9:  # 1989 to 2103
            return Timeline(values * _SECONDS_IN[epoch_unit], dated=True)
    if unit is None and (first > 4.2e9 or (30_000 < first < 60_000 and np.nanmedian(np.abs(np.diff(values))) < 1)):
        problem = 'may be a spreadsheet\'s count of days, or another code. Set time_unit = "d", "s" or so.'
        raise table.complaint(int(np.nanargmin(values)), column, problem)
    return Timeline(values * _SECONDS_IN[unit or "s"], dated=False)


def _date_order(table: Table, column: int, cells: list[str]) -> DateOrder:
    dates = {row: match for row, cell in enumerate(cells) if (match := _DATE.fullmatch(cell)) and len(match[1]) < 4}
    if any(int(match[2]) > 12 for match in dates.values()):
        return "month-first"
    # Dates with points are always written day first.
    if all("." in match[0][:3] for match in dates.values()) or any(int(match[1]) > 12 for match in dates.values()):
        return "day-first"
    problem = 'can be read two ways. Set dates = "day-first" or "month-first".'
    raise table.complaint(next(iter(dates)), column, problem)


def _moment(cell: str, order: DateOrder) -> datetime:
    day, clock_text = datetime(2000, 1, 1), cell
    if date := _DATE.fullmatch(cell):
        a, b, c = int(date[1]), int(date[2]), int(date[3])
        year = c if len(date[3]) > 2 else 2000 + c
        parts = (a, b, c) if len(date[1]) == 4 else (year, b, a) if order == "day-first" else (year, a, b)
        day, clock_text = datetime(*parts), date[4] or "0:00"
    clock = _CLOCK.fullmatch(clock_text)
    if clock is None:
        return datetime.fromisoformat(cell)
    hours, minutes, seconds = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
    if minutes > 59 or seconds >= 61 or (date and hours > 24):
        raise ValueError(cell)
    if clock[4]:
        hours = hours % 12 + (12 if clock[4].upper() == "PM" else 0)
    zone = None
    if clock[5]:
        zone = UTC if clock[5].isalpha() else datetime.fromisoformat(f"2000-01-01T00:00{clock[5]}").tzinfo
    return day.replace(tzinfo=zone) + timedelta(hours=hours, minutes=minutes, seconds=seconds)
