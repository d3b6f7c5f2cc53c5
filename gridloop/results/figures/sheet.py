"""Lays out a figure: its size, its panels, their labels and the legend."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Transform, offset_copy
from numpy.typing import ArrayLike

from gridloop.core.errors import InputError, listing
from gridloop.core.shown_units import labelled
from gridloop.core.signals import select
from gridloop.core.text import printable
from gridloop.results.figures.files import PaperFigure, format_of, save
from gridloop.results.figures.style import AS_TEXT, paper_style, write
from gridloop.results.figures.ticks import LETTERS_PER_INCH, TICK_STEPS, tidy_ticks

MOST_PANELS = 12
_WIDTHS = {"column": 3.5, "page": 7.16}  # inches, as in IEEE's journals
_SMALLEST = 1.5  # inches
_LARGEST = 40.0  # inches
_PANEL_HEIGHT = 1.3  # inches
_SINGLE_PANEL_HEIGHT = 1.8  # inches
_X_AXIS_HEIGHT = 0.4  # inches
_ROW_OF_MARKS = 5.5  # points
_NARROWEST_ENTRY = 0.7  # inches, in the legend
_SCREEN_DPI = 150


@dataclass(frozen=True)
class Layout:
    """The options that all figures share; see `Run.plot`."""

    width: str | float | None = None
    """None is a column, unless the figure needs a page."""
    height: float | None = None
    legend: bool = True
    ax: Any = None
    out: str | Path | None = None


class Sheet:
    """The panels of a figure, one above the other, and the entries of its legend."""

    def __init__(self, axes: Sequence[Axes], is_ours: bool) -> None:
        self.axes = list(axes)
        self.figure = self.axes[0].figure.figure  # also from within a subfigure
        self.is_ours = is_ours
        """False if the axes are the user's."""
        self.entries: dict[str, Any] = {}
        """What the legend shows for each label: an artist, or a tuple of overlaid artists."""
        self.note: Text | None = None
        """A text below the x axis."""
        self._rows_of_marks = dict.fromkeys(self.axes, 0)

    def mark_above(self, axes: Axes, x: ArrayLike, **look: Any) -> Line2D:
        """Add a row of marks above a panel, where they hide nothing and are not read as values."""
        place = self._raised(axes.get_xaxis_transform(), self._rows_of_marks[axes] + 0.6)
        self._rows_of_marks[axes] += 1
        marks = Line2D(np.asarray(x), np.ones(np.shape(x)), linestyle="none", markersize=4, **look)
        marks.set(transform=place, clip_on=False, markeredgewidth=0.9)
        axes.add_artist(marks)
        return marks

    def label_x(self, label: str) -> None:
        """Label the x axis: below the last of our panels, or on each of the user's."""
        for axes in self.axes[-1:] if self.is_ours else self.axes:
            write(axes.xaxis.label, wrapped(label, axes.bbox.width / self.figure.dpi))

    def label_y(self, axes: Axes, name: str, unit: str) -> None:
        """Label a y axis as `name (unit)`. A pure number has no unit."""
        label = labelled(name, unit)
        write(axes.yaxis.label, wrapped(label, 1.15 * axes.bbox.height / self.figure.dpi))

    def count_along_x(self) -> None:
        """Put the ticks of the x axis on whole numbers only."""
        for axes in self.axes:
            locator = MaxNLocator("auto", integer=True, steps=TICK_STEPS, min_n_ticks=1)
            axes.xaxis.set_major_locator(locator)

    def name_categories(self, names: Sequence[str]) -> None:
        """Name the positions 0, 1, ... of the x axis, and turn the names if they need the room."""
        axes = self.axes[-1]
        room = LETTERS_PER_INCH * axes.bbox.width / self.figure.dpi / len(names)
        labels = [printable(name) for name in names]
        turned: dict[str, Any] = {}
        if max(map(len, labels)) > room:
            labels = [wrapped(label, inches=2) for label in labels]
            is_crowded = room < 2.5
            turned = {
                "rotation": 90 if is_crowded else 40,
                "rotation_mode": "anchor",
                "horizontalalignment": "right",
                "verticalalignment": "center" if is_crowded else "top",
            }
        for each in self.axes:
            each.set_xticks(range(len(names)), labels, **AS_TEXT, **turned)
            each.set_xlim(-0.6, len(names) - 0.4)

    def add_legend(self) -> Legend:
        """Put the legend above the panels, in the fewest rows that fit."""
        room = (self.figure if self.is_ours else self.axes[0]).bbox.width
        count = len(self.entries)
        most = max(1, room / self.figure.dpi / _NARROWEST_ENTRY)
        choices = {math.ceil(count / rows) for rows in range(1, count + 1)}
        for columns in sorted((choice for choice in choices if choice <= most), reverse=True):
            legend = self._legend(columns, room)
            if columns == 1 or legend.get_window_extent().width <= 0.98 * room:
                break
            legend.remove()
        return legend

    def _raised(self, transform: Transform, rows: float) -> Transform:
        return offset_copy(transform, self.figure, y=rows * _ROW_OF_MARKS, units="points")

    def _legend(self, columns: int, room: float) -> Legend:
        handles = list(self.entries.values())
        blanks = [" "] * len(handles)  # matplotlib drops a label that starts with an underscore
        options: dict[str, Any] = {
            "ncols": columns,
            "frameon": False,
            "columnspacing": 1.1,
            "handlelength": 2.2,
            "handletextpad": 0.5,
            "labelspacing": 0.3,
            "borderpad": 0.1,
            "borderaxespad": 0.3,
        }
        if self.is_ours:
            legend = self.figure.legend(handles, blanks, loc="outside upper center", **options)
        else:
            axes = self.axes[0]
            above_marks = self._raised(axes.transAxes, self._rows_of_marks[axes])
            options |= {"bbox_to_anchor": (0.5, 1), "bbox_transform": above_marks}
            options["fontsize"] = "x-small"
            legend = axes.legend(handles, blanks, loc="lower center", **options)
        for text, label in zip(legend.get_texts(), self.entries, strict=True):
            write(text, wrapped(label, room / self.figure.dpi))
        return legend


@contextmanager
def drawing(panels: int, layout: Layout) -> Iterator[Sheet]:
    """Yield a sheet to draw on. Afterwards, add its legend and write its file."""
    if layout.out is not None:
        format_of(layout.out)
    if layout.ax is not None:
        sheet = Sheet(_users_axes(layout.ax, panels), is_ours=False)
        yield sheet
        _finish(sheet, layout)
    else:
        with paper_style():
            sheet = Sheet(_new_axes(panels, layout), is_ours=True)
            yield sheet
            _finish(sheet, layout)
    if layout.out is not None:
        save(sheet.figure, layout.out)


def chosen(patterns: str | Sequence[Any], known: Sequence[str], noun: str) -> list[str]:
    """Return the known names that match a name or a pattern, or any in a list of them."""
    flat = [pattern for item in _listed(patterns) for pattern in _listed(item)]
    for pattern in flat:
        if not isinstance(pattern, str):
            raise InputError(f"name each {noun} with a string, not with {pattern!r}")
    return select(flat, known, noun)


def require_few(panels: int, names: Sequence[str]) -> None:
    """Raise `InputError` if there are too many panels to read."""
    if panels > MOST_PANELS:
        raise InputError(
            f"a figure has at most {MOST_PANELS} panels, but this one would have {panels}, "
            f"for {listing(names, 4)}. Name fewer, or narrow the pattern."
        )


def wrapped(text: str, inches: float) -> str:
    """Break a label into lines of about this length, at spaces or else after dots."""
    most = max(12, int(inches * LETTERS_PER_INCH))
    lines = [""]
    for word in re.findall(r"\([^()]{1,12}\) *|\S+ *", text):
        for piece in [word] if len(word) <= most + 1 else re.split(r"(?<=[.:])(?=\D)", word):
            if lines[-1] and len(lines[-1] + piece.rstrip()) > most:
                lines.append("")
            lines[-1] += piece
    return "\n".join(line.rstrip() for line in lines)


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _users_axes(given: Any, panels: int) -> list[Axes]:
    axes = list(np.ravel(np.array(given, dtype=object)))
    if not all(isinstance(each, Axes) for each in axes):
        raise InputError("ax: give matplotlib axes, or a list of them")
    if len(axes) != panels:
        raise InputError(
            f"ax: this figure needs {panels} axes, one for each panel, not {len(axes)}"
        )
    return axes


def _new_axes(panels: int, layout: Layout) -> list[Axes]:
    asked = "column" if layout.width is None else layout.width
    width = _WIDTHS.get(asked) if isinstance(asked, str) else asked
    limits = f"a number of inches from {_SMALLEST:g} to {_LARGEST:g}"
    if not _is_size(width):
        raise InputError(f"width: give 'column', 'page' or {limits}, not {layout.width!r}")
    height = layout.height
    if height is None:
        height = max(panels * _PANEL_HEIGHT, _SINGLE_PANEL_HEIGHT) + _X_AXIS_HEIGHT
    elif not _is_size(height):
        raise InputError(f"height: give {limits}, not {height!r}")
    figure = PaperFigure(
        figsize=(cast(float, width), height), dpi=_SCREEN_DPI, layout="constrained"
    )
    FigureCanvasAgg(figure)
    return list(figure.subplots(panels, sharex=True, squeeze=False)[:, 0])


def _is_size(inches: Any) -> bool:
    return isinstance(inches, Real) and _SMALLEST <= float(inches) <= _LARGEST


def _finish(sheet: Sheet, layout: Layout) -> None:
    for axes in sheet.axes:
        tidy_ticks(axes)
    legend = sheet.add_legend() if layout.legend and sheet.entries else None
    if not sheet.is_ours:
        return
    figure = sheet.figure
    figure.align_ylabels()
    if layout.height is None:  # the legend and long names must not take the panels' room
        names = [label.get_window_extent().height for label in sheet.axes[-1].get_xticklabels()]
        texts = [text.get_window_extent().height for text in (legend, sheet.note) if text]
        extra = max(names, default=0) + sum(texts)
        figure.set_figheight(round(figure.get_figheight() + extra / figure.dpi - 0.1, 1))
