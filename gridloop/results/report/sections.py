"""Renders a page of tables and figures, as used for sweeps, comparisons and papers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gridloop.results.report.estimator_labels import EstimatorLabel
from gridloop.results.report.pages import render
from gridloop.results.report.score_tables import ScoreTable

OTHER_COLOURS = ("#44546A", "#D1495B", "#9AA5B1", "#1B4D3E", "#F2A091", "#5C3D2E")
"""For lines that are not an estimator's. No estimator gets any of them."""


class Sentence(NamedTuple):
    """One of the lines with which a page opens."""

    text: str
    estimator: str = ""
    """The estimator that it is about, and with which it is hidden."""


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
    """An index into `OTHER_COLOURS`. It also tells an estimator's lines apart by their dashes."""
    estimator: str = ""
    """The estimator whose colour it has, and with which it is hidden."""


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
    folded: bool = False
    """Whether it is closed until the reader opens it."""
    remark: str = ""
    """What stands beside the heading of a folded section."""
    lines: Sequence[Sentence] = ()
    """Findings, which stand before the page's warnings. Its figures then precede its tables."""


def document_page(
    title: str,
    lead: str,
    notices: Sequence[str],
    sections: Sequence[Section],
    estimators: Sequence[EstimatorLabel] = (),
    template: str = "document.html",
    **more: Any,
) -> str:
    """Return the HTML of a page with a title, an opening line, warnings and sections.

    Another `template` must extend `document.html`, and gets `more` as its variables.
    """
    figures = [[figure_data(figure) for figure in section.figures] for section in sections]
    names = [label["name"] for label in estimators]
    return render(
        template,
        title=title,
        lead=lead,
        warnings=notices,
        sections=sections,
        owners=lambda table: _owners(table.title, names),
        data={"figures": figures, "estimators": estimators, "otherColours": OTHER_COLOURS},
        **more,
    )


def _owners(title: str, names: Sequence[str]) -> list[str]:
    """Return the estimators of a table such as `a`, `a, by KEY`, `a: change` or `a minus b`."""
    subject = title.partition(", by ")[0].partition(": ")[0]
    return [name for name in subject.split(" minus ") if name in names]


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
