"""Draws a paper's figure from the description that its page uses too (`report/sections.py`)."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gridloop.core.arrays import Floats
from gridloop.core.errors import InputError, listing
from gridloop.core.text import printable
from gridloop.results.figures import style
from gridloop.results.figures.files import require_format
from gridloop.results.figures.sheet import Layout, Sheet, chosen, drawing, wrapped
from gridloop.results.figures.thinning import drawable, thinned_dots, thinned_line
from gridloop.results.redrawn import Redrawn, stored_figures
from gridloop.results.report.sections import OTHER_COLOURS, Line

_MANY_CATEGORIES = 25  # more need the width of a page
_SYMBOLS = ("s", "o", "x")
_NOTE_SIZE = 6.5  # points


def plot_redrawn(folder: Path, patterns: Sequence[Any], layout: Layout) -> Figure:
    """Draw the one figure of a reproduction that matches."""
    figures = stored_figures(folder)
    names = _matching(patterns, list(figures))
    if len(names) != 1:
        raise InputError(
            f"name one figure of: {listing(names, 60)}. To write several into a folder, use "
            "`--format` on the command line, or `save_figures` in Python."
        )
    return _draw(figures[names[0]], layout)


def save_redrawn(
    folder: Path, patterns: Sequence[Any], out: Path, format: str, layout: Layout
) -> list[Path]:
    """Write each figure that matches, or else all, into the folder `out`. Return the files."""
    require_format(format)
    figures = stored_figures(folder)
    files = []
    for name in _matching(patterns, list(figures)):
        files.append(out / f"{name}.{format}")
        _draw(figures[name], replace(layout, out=files[-1]))
    return files


def _matching(patterns: Sequence[Any], known: Sequence[str]) -> list[str]:
    """Return the names that match. `wtg.fig-5` stands for all that start with these parts."""
    starts = {name.rsplit(".", parts)[0] for name in known for parts in (1, 2)}
    widened = [
        f"{pattern}.*" if isinstance(pattern, str) and pattern in starts else pattern
        for pattern in patterns
    ]
    return chosen(widened or "*", known, "figure of this reproduction")


def _draw(redrawn: Redrawn, layout: Layout) -> Figure:
    figure = redrawn.figure
    categories = list(
        dict.fromkeys(x for line in figure.lines for x in line.x if isinstance(x, str))
    )
    if layout.width is None and len(categories) > _MANY_CATEGORIES:
        layout = replace(layout, width="page")
    with drawing(1, layout) as sheet:
        (axes,) = sheet.axes
        for line in figure.lines:
            x = [categories.index(name) for name in line.x] if categories else line.x
            other = OTHER_COLOURS[line.colour % len(OTHER_COLOURS)]
            colour = redrawn.colours.get(line.estimator, other)
            drawn = _draw_line(axes, line, colour, drawable(x), drawable(line.y))
            sheet.entries[line.name] = drawn
        if categories:
            sheet.name_categories(categories)
        elif all(x is None or float(x).is_integer() for line in figure.lines for x in line.x):
            sheet.count_along_x()
        sheet.label_x(figure.x_label)
        sheet.label_y(axes, figure.y_label, unit="")
        _state_origin(sheet, redrawn)
    return sheet.figure


def _draw_line(axes: Axes, line: Line, colour: str, x: Floats, y: Floats) -> Any:
    if line.style == "bars":
        width = float(np.min(np.diff(x))) if len(x) > 1 else 1.0
        return axes.bar(x, y, width, color=colour, linewidth=0, label=line.name)
    if line.low is not None and line.high is not None:
        lengths = np.abs([y - drawable(line.low), drawable(line.high) - y])
        known = np.isfinite(lengths).all(axis=0)  # half a bar would read as a value
        axes.errorbar(x[known], y[known], lengths[:, known], ecolor=colour, **style.ERROR_BARS)
    if line.style == "points":
        x, y = thinned_dots(x, y)
    elif np.all(np.diff(x) > 0):  # several curves in one line would lose the gaps between them
        x, y = thinned_line(x, y)
    (drawn,) = axes.plot(x, y, label=line.name, **_look(line, colour))
    return drawn


def _look(line: Line, colour: str) -> dict[str, Any]:
    """Return matplotlib's form of the styles in `assets/document.js`."""
    index = line.colour
    curve = {"color": colour, "linestyle": style.dash(index), "linewidth": 1.0}
    alone = {"color": colour, "linestyle": "none"}
    symbol = {"marker": _SYMBOLS[index % len(_SYMBOLS)], "fillstyle": "none", "markersize": 4}
    looks: dict[str, dict[str, Any]] = {
        "line": curve,
        "dashed": curve | {"linestyle": (0, (3, 3))},
        "marked": curve | {"marker": style.marker(index), "markersize": 3},
        "symbols": alone | symbol | {"markeredgewidth": 0.8},
        "points": alone | {"color": style.GREY, "marker": ".", "markersize": 2, "zorder": 1.9},
        "truth": {"color": style.BLACK, "linewidth": 0.6},
    }
    return looks[line.style]


def _state_origin(sheet: Sheet, redrawn: Redrawn) -> None:
    """Say below the figure what it shows, and that it is not the published one."""
    figure = redrawn.figure
    after = "After " if figure.title.startswith(("Fig.", "Eq.")) else ""
    sentences = [
        f"{after}{figure.title} ({redrawn.paper}): {figure.subtitle}",
        "Simulated by gridloop. This is not the paper's data.",
        *redrawn.caveats,
    ]
    (axes,) = sheet.axes
    inches = 1.1 * axes.bbox.width / sheet.figure.dpi * 8 / _NOTE_SIZE
    sheet.note = axes.annotate(
        printable("\n".join(wrapped(sentence, inches) for sentence in sentences)),
        xy=(0.5, 0),
        xycoords=axes.xaxis.label,
        xytext=(0, -4),
        textcoords="offset points",
        horizontalalignment="center",
        verticalalignment="top",
        fontsize=_NOTE_SIZE,
        color="#333333",
        **style.AS_TEXT,
    )
