"""Reads a delimited text file into named columns of cells, and cells into numbers."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Literal

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.errors import InputError, listing, suggest
from gridloop.core.text import read_text

Decimal = Literal[".", ","]

_DELIMITERS = "\t;|,"  # a tie goes to the first: beside the others, a comma is a decimal mark
_BLANKS = {
    "",
    "-",
    "--",
    "?",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "none",
    "null",
    "#value!",
    "#div/0!",
    "#ref!",
    "#num!",
    "#name?",
}
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]$")
_NUMBER = {
    mark: re.compile(rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?")
    for mark, group in (".,", ",.")
}


def plain_name(name: str) -> str:
    """A column's name without its unit, letter case and spacing."""
    return re.sub(r"[\s_-]+", "_", _UNIT.sub("", _tidy(name))).casefold()


def unit_of(name: str) -> str | None:
    """What a column's name ends with in brackets."""
    match = _UNIT.search(_tidy(name))
    return match[1].strip() if match else None


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    """Each row's line in the file."""
    delimiter: str
    doubts: list[str]
    """What was read in a way that the user may not have meant."""

    def find(self, name: str) -> int:
        exact = [index for index, own in enumerate(self.names) if own == name]
        found = exact or [index for index, own in enumerate(self.names) if plain_name(own) == plain_name(name)]
        if len(found) > 1:
            raise InputError(f"{self.path} has {len(found)} columns called '{name}'. Rename all but one.")
        if not found:
            raise InputError(f"{self.path} has no column '{name}'. {suggest(name, self.names)}")
        if unit_of(name) and unit_of(self.names[found[0]]) not in (None, unit_of(name)):
            raise InputError(f"{self.path} has '{self.names[found[0]]}', in another unit. Name that, and set `scale`.")
        return found[0]

    def cells(self, column: int) -> list[str]:
        return [_tidy(row[column]) if column < len(row) else "" for row in self.rows]

    def keep(self, wanted: list[bool]) -> "Table":
        kept = [index for index, keep in enumerate(wanted) if keep]
        rows, lines = [self.rows[index] for index in kept], [self.lines[index] for index in kept]
        return replace(self, rows=rows, lines=lines)

    def complaint(self, row: int, column: int, problem: str) -> InputError:
        cell = self.cells(column)[row]
        return InputError(f"{self.path}, line {self.lines[row]}: '{cell}' in '{self.names[column]}' {problem}")

    def numbers(self, column: int, decimal: Decimal | None = None) -> Floats:
        """The column's values, with NaN for empty cells."""
        cells = self.cells(column)
        readings = {mark: [_number(cell, mark) for cell in cells] for mark in ([decimal] if decimal else ".,")}
        sound = [values for values in readings.values() if None not in values]
        if not sound:
            best = min(readings.values(), key=lambda values: values.count(None))
            raise self.complaint(best.index(None), column, "is not a number")
        first, last = np.array(sound[0], dtype=float), np.array(sound[-1], dtype=float)
        differing = np.flatnonzero(np.isfinite(first) & (first != last))
        # 1.234 is a plain number, except among semicolons, whose locales group thousands with points.
        if len(differing) and ("," in cells[differing[0]] or self.delimiter == ";"):
            raise self.complaint(differing[0], column, 'can be read two ways. Set decimal = "." or ",".')
        return first


def is_blank(cell: str) -> bool:
    return cell.casefold() in _BLANKS


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def read_table(path: Path) -> Table:
    text = read_text(path)
    try:
        delimiter = max(_DELIMITERS, key=lambda delimiter: _regularity(text, delimiter))
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        records = [(reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
    except csv.Error as error:
        raise InputError(f"{path} is not a table that can be read: {error}") from None
    first = next((index for index, (_, row) in enumerate(records) if _is_data(row)), None)
    if first is None:
        raise InputError(f"{path} holds no rows of numbers")
    if first == 0:
        raise InputError(f"{path} has no header: its first line should name the columns")
    above = [row for _, row in records[:first]]
    header = _header(above)
    # Below the header, a row with any number in it is data, however much text it holds besides.
    first = next((i for i in range(above.index(header) + 1, first) if any(map(is_number, map(_tidy, above[i])))), first)
    # A row that begins with '#' is data if it is as wide as the header and holds numbers.
    body = [
        (line, row)
        for line, row in records[first:]
        if row != header and (not _is_comment(row) or (len(row) == len(header) and any(map(is_number, row))))
    ]
    for line, row in body:
        if any(cell.strip() for cell in row[len(header) :]):
            raise InputError(f"{path}, line {line}: {len(row)} cells stand under {len(header)} column names")
    names = [_tidy(header[0].lstrip().lstrip("#")), *map(_tidy, header[1:])]
    units = next(
        (row for row in above[above.index(header) + 1 : first] if len(row) == len(header) and row != header), []
    )
    for index, unit in enumerate(_tidy(unit).strip("()[]#") for unit in units):
        names[index] += f" ({unit})" if unit and not unit_of(names[index]) else ""
    width = Counter(len(row) for _, row in body).most_common(1)[0][0]
    short = [str(line) for line, row in body if len(row) < width]
    doubts = [f"line {listing(short, 3)} has fewer cells than the others; the last ones were taken to be empty."]
    return Table(path, names, [row for _, row in body], [line for line, _ in body], delimiter, doubts if short else [])


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
        cell = "".join(char for char in cell if unicodedata.category(char) != "Cf")
    return cell.strip()


def _number(cell: str, decimal: str) -> float | None:
    if is_blank(cell):
        return math.nan
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    value = float(re.sub(rf"[^\deE+\-{decimal}]", "", cell).replace(",", "."))
    return value if math.isfinite(value) else None


def _regularity(text: str, delimiter: str) -> int:
    """How many of the first lines this delimiter cuts into the same number of cells."""
    widths = Counter(len(row) for row in islice(csv.reader(io.StringIO(text), delimiter=delimiter), 200))
    return max((count for width, count in widths.items() if width > 1), default=0)


def _is_comment(row: list[str]) -> bool:
    return row[0].lstrip().startswith("#") and not is_blank(row[0].strip())


def _is_data(row: list[str]) -> bool:
    """Whether at least half of the cells are numbers or times, unlike a title's or a header's."""
    filled = [cell for cell in map(_tidy, row) if not is_blank(cell)]
    numeric = sum(bool(re.match(r"[+-]?[.,]?\d", cell)) for cell in filled)
    if (re.match(r"\s*#(\D|$)", row[0]) and _is_comment(row)) or len(row) < 2 or not numeric:
        return False
    return numeric > len(filled) / 2 or numeric >= 2 or len(filled) == 1


def _header(above_data: list[list[str]]) -> list[str]:
    """The row that names the most columns. Titles name fewer, and a row of units comes after it."""
    names = [row for row in above_data if not any(map(is_number, map(_tidy, row)))]
    widths = [sum(bool(cell.strip()) for cell in row) for row in names or above_data]
    widest = [row for row, width in zip(names or above_data, widths, strict=True) if width == max(widths)]
    return next((row for row in widest if not _is_comment(row)), widest[-1])
