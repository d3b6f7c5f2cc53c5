"""A table of formatted figures, which the terminal, notebooks and pages all show."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from gridloop.results.report.formatting import NOTHING

LONG = 10
"""A table with more rows than this can be sorted and filtered on a page."""

_LEADING_NUMBER = re.compile(r"([-+]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?)( ms\b)?")


@dataclass(frozen=True)
class Cell:
    """One entry of a table."""

    text: str
    aside: str = ""
    """A remark that is shown in brackets after the text."""
    best: bool = False
    """Whether it is highlighted as the best of its row."""
    bad: bool = False
    """Whether it is highlighted as beyond a limit."""
    badness: float | None = field(default=None, compare=False)
    """The unrounded number by which a page sorts it, where higher is worse. See `badness_of`.

    Without one, it is sorted by the number that its text starts with, and a dash is undefined.
    """

    def sort_key(self) -> tuple[float, str]:
        """Return a key that is least for the worst cell."""
        if self.badness is not None:
            return -self.badness, ""
        if self.text == NOTHING:
            return -math.inf, ""
        if found := _LEADING_NUMBER.match(self.text):
            return -float(found[1].replace(",", "")) * (1e-3 if found[2] else 1), ""
        return math.inf, self.text


ABSENT = Cell(NOTHING, badness=-math.inf)
"""The cell of a figure that does not apply, such as the error of a signal that is not estimated."""

Row = tuple[str, list[Cell]]
"""A row's label and its cells."""

PackedRow = list[str | list[int | str]]
"""A row as assets/tables.js reads it: the label, and then [rank, text, aside, class] of each cell.

The worst cell of a column has the rank 0, and an absent one has -1. Empty ends are left out.
"""


def badness_of(error: float | None) -> float:
    """Return the size of an error. An undefined one counts as the worst."""
    return math.inf if error is None else abs(error)


def worst_first(rows: Iterable[tuple[Row, Sequence[float]]]) -> list[Row]:
    """Order the rows of a long table. Each comes with the badness of its estimators.

    Rows with more undefined figures come first, and then those with the worst defined one. So an
    estimator that has no figures at all does not hide the order of the others.
    """

    def key(badnesses: Sequence[float]) -> tuple[int, float]:
        return badnesses.count(math.inf), max(filter(math.isfinite, badnesses), default=-math.inf)

    ordered = list(rows)
    if len(ordered) > LONG:
        ordered.sort(key=lambda pair: key(pair[1]), reverse=True)
    return [row for row, _ in ordered]


@dataclass(frozen=True)
class ScoreTable:
    """A table of formatted figures. Its title stands above the labels of the rows."""

    title: str
    columns: list[str]
    rows: list[Row]
    order: str = ""
    """What makes a row the worst, such as "in per unit", if a long table has the worst first."""
    footer_rows: int = 0
    """How many of the last rows stay at the end, however the others are sorted or cut."""
    is_sortable: bool = True
    """False if each row is another kind of figure, so that a column cannot be ordered."""

    @property
    def body(self) -> list[Row]:
        """The rows without the footer."""
        return self.rows[: len(self.rows) - self.footer_rows]

    @property
    def footer(self) -> list[Row]:
        """The rows that stay at the end."""
        return self.rows[len(self.rows) - self.footer_rows :]

    @property
    def is_long(self) -> bool:
        """Whether a page lets the reader sort and filter it."""
        return self.is_sortable and len(self.body) > LONG

    def turned(self) -> "ScoreTable":
        """Return the table with rows and columns swapped."""
        rows = [
            (column, [cells[index] for _, cells in self.rows])
            for index, column in enumerate(self.columns)
        ]
        return ScoreTable(self.title, [label for label, _ in self.rows], rows)

    def shortened(self, most_rows: int) -> "ScoreTable":
        """Return the table, or of a long one the worst rows, or else the first and the last."""
        if len(self.rows) <= most_rows + 1:
            return self
        left_out = f"{len(self.rows) - most_rows:,} more in the report"
        if self.order:
            worst = self.rows[: most_rows - self.footer_rows]
            notice = f"(the {len(worst)} worst; {left_out})"
            return replace(self, rows=[*worst, (notice, []), *self.footer])
        rows = [*self.rows[: most_rows - 1], (f"({left_out})", []), self.rows[-1]]
        return replace(self, rows=rows)

    def narrowed(self, columns: int) -> "ScoreTable":
        """Return the table with only its first `columns` columns."""
        rows = [(label, cells[:columns]) for label, cells in self.rows]
        return replace(self, columns=self.columns[:columns], rows=rows)

    def packed(self) -> list[PackedRow]:
        """Return the body as compact data, from which a page draws the rows that are in view."""
        body = self.body
        packed: list[PackedRow] = [[label] for label, _ in body]
        for column in range(len(self.columns)):
            cells = [row[column] if column < len(row) else ABSENT for _, row in body]
            keys = [cell.sort_key() for cell in cells]
            ranks = {key: rank for rank, key in enumerate(sorted(set(keys)))}
            ranks[ABSENT.sort_key()] = -1
            for row, cell, key in zip(packed, cells, keys, strict=True):
                highlight = "best" if cell.best else "bad" if cell.bad else ""
                entry: list[int | str] = [ranks[key], cell.text, cell.aside, highlight]
                while entry[-1] == "" and len(entry) > 2:
                    entry.pop()
                row.append(entry)
        return packed
