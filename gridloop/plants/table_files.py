"""Finds the table in a file of any format: its header, its units and its rows."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

from gridloop.core import limits
from gridloop.core.errors import InputError, OptionError, listing
from gridloop.core.registry import READERS
from gridloop.core.text import is_unicode, read_text
from gridloop.plants.sheets import excel_rows, parquet_rows
from gridloop.plants.tables import Table, is_blank, is_number, tidy, unit_of

Records = list[tuple[int, list[str]]]
"""Rows with their lines in the file."""

_DELIMITERS = "\t;|,"  # a tie goes to the first: beside the others, a comma is a decimal mark
_CAPTURES = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\x0a\x0d\x0d\x0a")


def read_table(path: Path, sheet: str | None = None, encoding: str | None = None) -> Table:
    """By its content, whatever its name ends with."""
    with path.open("rb") as file:
        mark, doubts = file.read(4), list[str]()
    if mark == b"PAR1" or mark in _CAPTURES:
        names, *rows = parquet_rows(path) if mark == b"PAR1" else READERS.find("capture")(path, doubts)
        if not rows:
            raise InputError(f"{path} holds no rows")
        return Table(path, list(map(tidy, names)), rows, list(range(1, len(rows) + 1)), "", doubts)
    if mark == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an Excel file of the old kind, or has a password. Save it as a plain .xlsx.")
    if mark == b"PK\x03\x04":
        cells = excel_rows(path, sheet)
        width = max(map(len, cells), default=0)
        return _table_in(path, [(line, row + [""] * (width - len(row))) for line, row in enumerate(cells, 1)], "")
    table = _table_in(path, *_delimited(path, encoding))
    if encoding is None and not all(map(str.isascii, table.names)) and not is_unicode(path):
        table.doubts.append('it was read as Windows-1252. If its names look wrong, set encoding = "cp1251" or so.')
    return table


def _delimited(path: Path, encoding: str | None) -> tuple[Records, str]:
    try:
        text = read_text(path, encoding)
    except (LookupError, UnicodeError):
        raise OptionError(("encoding",), f"{path} cannot be read as '{encoding}'") from None
    try:
        delimiter = max(_DELIMITERS, key=lambda delimiter: _regularity(text, delimiter))
        if 2 * _regularity(text, delimiter) < _regularity(spaced := re.sub(r"(?m)^ +| +$", "", text), " "):
            text, delimiter = spaced, " "
        limits.require_cells(path, text.count(delimiter))
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        return [(reader.line_num, row) for row in reader], delimiter
    except csv.Error as error:
        raise InputError(f"{path} is not a table that can be read: {error}") from None


def _table_in(path: Path, records: Records, delimiter: str) -> Table:
    records = _without_preamble([(line, row) for line, row in records if any(cell.strip() for cell in row)])
    first = next((index for index, (_, row) in enumerate(records) if _is_data(row)), None)
    if first is None:
        raise InputError(f"{path} holds no rows of numbers")
    if first == 0:
        raise InputError(f"{path} has no header: its first line should name the columns")
    above = [row for _, row in records[:first]]
    header = _header(above)
    # Below the header, a row with any number in it is data, however much text it holds besides.
    first = next((i for i in range(above.index(header) + 1, first) if any(map(is_number, map(tidy, above[i])))), first)
    # A row that begins with '#' is data if it is as wide as the header and holds numbers.
    body = [
        (line, row)
        for line, row in records[first:]
        if row != header and (not _is_comment(row) or (len(row) == len(header) and any(map(is_number, row))))
    ]
    for line, row in body:
        if any(cell.strip() for cell in row[len(header) :]):
            raise InputError(f"{path}, line {line}: {len(row)} cells stand under {len(header)} column names")
    names = [tidy(header[0].lstrip().lstrip("#")), *map(tidy, header[1:])]
    names = [re.sub(r"^'(?=[=+@-])", "", name) for name in names]  # as it is written to stay text in a spreadsheet
    units = next(
        (row for row in above[above.index(header) + 1 : first] if len(row) == len(header) and row != header), []
    )
    for index, unit in enumerate(tidy(unit).strip("()[]#") for unit in units):
        names[index] += f" ({unit})" if unit and not unit_of(names[index]) else ""
    width = Counter(len(row) for _, row in body).most_common(1)[0][0]
    short = [str(line) for line, row in body if len(row) < width]
    doubts = [f"line {listing(short, 3)} has fewer cells than the others; the last ones were taken to be empty."]
    return Table(path, names, [row for _, row in body], [line for line, _ in body], delimiter, doubts if short else [])


def _without_preamble(records: Records) -> Records:
    """Leave out a narrower table of settings above the header."""
    widths = [max(index for index, cell in enumerate(row) if cell.strip()) + 1 for _, row in records[:200]]
    for index, (_, row) in enumerate(records[:100]):
        if (
            index
            and widths[index] > max(widths[:index])
            and not any(map(is_number, map(tidy, row)))
            and not _is_data(row)
        ):
            return records[index:] if sum(_is_data(own) for _, own in records[index:200]) > index else records
    return records


def _regularity(text: str, delimiter: str) -> int:
    """How many of the first lines this delimiter cuts into the same number of cells."""
    widths = Counter(
        len(row)
        for row in islice(csv.reader(io.StringIO(text[: 1 << 20]), delimiter=delimiter, skipinitialspace=True), 200)
    )
    return max((count for width, count in widths.items() if width > 1), default=0)


def _is_comment(row: list[str]) -> bool:
    return row[0].lstrip().startswith("#") and not is_blank(row[0].strip())


def _is_data(row: list[str]) -> bool:
    """Whether at least half of the cells are numbers or times, unlike a title's or a header's."""
    filled = [cell for cell in map(tidy, row) if not is_blank(cell)]
    numeric = sum(bool(re.match(r"[+-]?[.,]?\d", cell)) for cell in filled)
    if (re.match(r"\s*#(\D|$)", row[0]) and _is_comment(row)) or len(row) < 2 or not numeric:
        return False
    return numeric > len(filled) / 2 or numeric >= 2 or len(filled) == 1


def _header(above_data: list[list[str]]) -> list[str]:
    """The row that names the most columns. Titles name fewer, and a row of units comes after it."""
    names = [row for row in above_data if not any(map(is_number, map(tidy, row)))]
    widths = [sum(bool(cell.strip()) for cell in row) for row in names or above_data]
    widest = [row for row, width in zip(names or above_data, widths, strict=True) if width == max(widths)]
    return next((row for row in widest if not _is_comment(row)), widest[-1])
