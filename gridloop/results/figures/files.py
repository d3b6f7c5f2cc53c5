"""Saves a figure as publishers ask for it, and shows it in a notebook or a window."""

import io
import os
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from gridloop.core.errors import InputError
from gridloop.results.figures.style import paper_style
from gridloop.results.storage.folder import writing

FORMATS = ("svg", "pdf", "png")
_PRINT_DPI = 300
_SAVING: dict[Any, Any] = {
    "pdf.fonttype": 42,  # embedded TrueType, since publishers refuse Type 3
    "ps.fonttype": 42,
    "svg.fonttype": "none",  # text stays text
    "svg.hashsalt": "gridloop",  # or else the IDs are random
    "savefig.dpi": _PRINT_DPI,
}
_WITHOUT_DATE = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


class PaperFigure(Figure):
    """A matplotlib figure that pyplot does not hold, and so is freed like any other object."""

    def savefig(self, fname: Any, **options: Any) -> None:
        """Save it as matplotlib does, but with embedded fonts, at 300 dpi and without a date."""
        if self.get_constrained_layout():
            # The layout is iterated from the last one, so each saving would move it a little.
            for axes in self.axes:
                if (place := axes.get_subplotspec()) and axes.get_in_layout():
                    axes.set_subplotspec(place)
        with paper_style():
            _save_for_print(self, fname, **options)

    def show(self, warn: bool = True) -> None:
        """Show it with pyplot. In a script, this opens a window and waits until that is closed."""
        from matplotlib import pyplot

        pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()
        if not pyplot.isinteractive():
            pyplot.close(self)

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        """Return the image for a notebook. IPython has its own way once pyplot is in use."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue(), {"width": round(self.get_figwidth() * self.dpi)}


def format_of(path: str | Path) -> str:
    """Return the format that a file's suffix names, or raise `InputError`."""
    name = Path(path).suffix.lower().removeprefix(".")
    if name not in FORMATS:
        raise InputError(f"{path}: the name of a figure's file must end in .svg, .pdf or .png")
    return name


def require_format(name: str) -> None:
    """Raise `InputError` unless figures can be written in this format."""
    if name not in FORMATS:
        raise InputError(f"the format of a figure is svg, pdf or png, not {name!r}")


def save(figure: Figure, path: str | Path) -> None:
    """Write a figure, also a user's own, in the format of the path's suffix."""
    path = Path(path)
    content = io.BytesIO()  # so that a failure in drawing leaves an earlier file whole
    if isinstance(figure, PaperFigure):
        figure.savefig(content, format=format_of(path))
    else:
        _save_for_print(figure, content, format=format_of(path))
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.getvalue())


def _save_for_print(figure: Figure, file: Any, **options: Any) -> None:
    suffix = Path(file).suffix[1:] if isinstance(file, str | os.PathLike) else ""
    if undated := _WITHOUT_DATE.get((options.get("format") or suffix).lower()):
        options["metadata"] = undated | (options.get("metadata") or {})
    with matplotlib.rc_context(_SAVING):
        Figure.savefig(figure, file, **options)
