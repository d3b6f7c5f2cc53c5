"""The colours, line styles and type of every figure."""

from contextlib import AbstractContextManager
from typing import Any

import matplotlib.style
from matplotlib.text import Text

from gridloop.core.text import printable

BLACK = "#000000"
GREY = "#8d97a5"
RED = "#b3261e"
# Okabe and Ito's colours, in the order of the reports (assets/plots.js).
_COLOURS = ("#E69F00", "#0072B2", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
# There are seven of each, so that a colour that repeats has another dash and marker.
_DASHES = (
    "solid",
    (0, (4, 1.5)),
    (0, (5, 1.2, 1, 1.2)),
    (0, (1, 1.2)),
    (0, (8, 2)),
    (0, (4, 1.2, 1, 1.2, 1, 1.2)),
    (0, (2.2, 2.2)),
)
_MARKERS = ("o", "s", "^", "D", "v", "P", "*")

ERROR_BARS: dict[str, Any] = {"fmt": "none", "elinewidth": 0.7, "capsize": 1.8, "capthick": 0.7}
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""The properties that keep a `$` or a `_` in a name from being read as a formula."""

_SETTINGS = {
    "font.family": ["DejaVu Sans", "sans-serif"],  # the first comes with matplotlib
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.labelsize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.4,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "xtick.minor.size": 1.5,
    "ytick.minor.size": 1.5,
}


def paper_style() -> AbstractContextManager[None]:
    """Return a context with our settings in place of the user's, which it then restores."""
    return matplotlib.style.context(["default", _SETTINGS])


def colour(index: int) -> str:
    """Return the colour of the series with this index."""
    return _COLOURS[index % len(_COLOURS)]


def dash(index: int) -> Any:
    """Return the line style that tells a series from the others without colour."""
    return _DASHES[index % len(_DASHES)]


def marker(index: int) -> str:
    """Return the marker that tells a series from the others without colour."""
    return _MARKERS[index % len(_MARKERS)]


def write(text: Text, content: str) -> None:
    """Put the content into a label, letter for letter."""
    text.set(text=printable(content), **AS_TEXT)
