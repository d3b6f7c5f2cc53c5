"""Renders a page of tables and figures, as used for sweeps, comparisons and papers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gridloop.results.report.pages import render
from gridloop.results.report.score_tables import ScoreTable


@dataclass(frozen=True)
class Line:
    """One series of a figure."""

    name: str
    x: Any
    """Numbers, or the names of categories."""
    y: Any
    style: Literal["line", "dashed", "marked", "symbols", "points", "truth", "bars"] = "line"
    """One of the styles that `assets/document.js` and `figures/redrawn_figure.py` define."""
    low: ArrayLike | None = None
    """The lower ends of the error bars. They need `high` too."""
    high: ArrayLike | None = None
    colour: int = 0
    """An index into the page's palette."""


@dataclass(frozen=True)
class Figure:
    """A plot with one pair of axes."""

    title: str
    subtitle: str
    x_label: str
    y_label: str
    lines: Sequence[Line]


@dataclass(frozen=True)
class Section:
    """A heading, followed by a caption, tables and figures."""

    title: str
    text: str = ""
    tables: Sequence[ScoreTable] = ()
    figures: Sequence[Figure] = ()
    wide: bool = False
    """Whether each table takes the whole width of the page."""


def document_page(
    title: str,
    lead: str,
    notices: Sequence[str],
    sections: Sequence[Section],
    template: str = "document.html",
    **more: Any,
) -> str:
    """Return the HTML of a page with a title, an opening line, warnings and sections.

    Another `template` must extend `document.html`, and gets `more` as its variables.
    """
    figures = [[figure_data(figure) for figure in section.figures] for section in sections]
    return render(
        template, title=title, lead=lead, warnings=notices, sections=sections, data=figures, **more
    )


def figure_data(figure: Figure) -> dict[str, Any]:
    """Return a figure as JSON data. A number that is not finite becomes None."""
    return vars(figure) | {"lines": [_line_data(line) for line in figure.lines]}


def _line_data(line: Line) -> dict[str, Any]:
    has_categories = any(isinstance(value, str) for value in line.x)
    return vars(line) | {
        "x": list(map(str, line.x)) if has_categories else _json_numbers(line.x),
        "y": _json_numbers(line.y),
        "low": None if line.low is None else _json_numbers(line.low),
        "high": None if line.high is None else _json_numbers(line.high),
    }


def _json_numbers(values: ArrayLike) -> list[float | None]:
    numbers = np.asarray(values, dtype=float).tolist()
    return [value if np.isfinite(value) else None for value in numbers]
