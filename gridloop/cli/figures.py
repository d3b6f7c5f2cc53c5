"""The command that draws figures."""

from pathlib import Path
from typing import Annotated, Any

import typer

import gridloop
from gridloop.cli.common import option
from gridloop.core.errors import InputError
from gridloop.core.text import printable


def _flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


def plot(
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="DIR", help="The folder of a run, a sweep, a stress test or a reproduction."
        ),
    ],
    out: Annotated[Path, option("FILE", "The file to write. It ends in .svg, .pdf or .png.")],
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME]...",
            help="A run's signals, a sweep's figures such as rmse.p, or a paper's figure. "
            "Patterns such as 'bus.*.vm' are allowed.",
        ),
    ] = None,
    estimators: Annotated[
        list[str] | None,
        typer.Option(
            "--estimator", metavar="NAME", help="Draw only this estimator. Can be repeated."
        ),
    ] = None,
    degrees: Annotated[bool, _flag("--degrees", "Draw angles in degrees.")] = False,
    errors: Annotated[bool, _flag("--errors", "Run: draw the errors, not the values.")] = False,
    errors_below: Annotated[
        bool, _flag("--errors-below", "Run: draw the errors below the values.")
    ] = False,
    start: Annotated[float | None, option("SECONDS", "Run: the first time to draw.")] = None,
    end: Annotated[float | None, option("SECONDS", "Run: the last time to draw.")] = None,
    reference: Annotated[
        str | None, option("SIGNAL", "Run: an angle to subtract from each angle.")
    ] = None,
    band: Annotated[
        float | None, option("SIGMAS", "Run: the band around an estimate. By default 3; 0 is none.")
    ] = None,
    no_truth: Annotated[bool, _flag("--no-truth", "Run: leave out the truth.")] = False,
    no_measurements: Annotated[
        bool, _flag("--no-measurements", "Run: leave out the measurements.")
    ] = False,
    no_marks: Annotated[
        bool, _flag("--no-marks", "Run: do not mark warm-up, events, bad data and failed steps.")
    ] = False,
    x: Annotated[
        str | None, typer.Option("--x", metavar="KEY", help="Sweep: the varied key on the x axis.")
    ] = None,
    log_x: Annotated[
        bool | None, _flag("--log-x/--linear-x", "Sweep: the scale of the x axis.")
    ] = None,
    log_y: Annotated[
        bool | None, _flag("--log-y/--linear-y", "Sweep: the scale of the y axis.")
    ] = None,
    format: Annotated[
        str | None,
        typer.Option(
            "--format",
            metavar="svg|pdf|png",
            help="Reproduction: write all figures, or those named, into the folder --out.",
        ),
    ] = None,
    width: Annotated[
        str | None, option("SIZE", "column (3.5 inches), page (7.16) or a number of inches.")
    ] = None,
    height: Annotated[float | None, option("INCHES", "The height of the figure.")] = None,
    no_legend: Annotated[bool, _flag("--no-legend", "Leave out the legend.")] = False,
) -> None:
    """Draw results as SVG, PDF or PNG, for a paper.

    A run's signals are drawn over time, and a sweep's figures against the varied key. This needs
    the extra 'plot'.

    \b
    Examples:
      gridloop plot runs/trip bus.4032.vm --out voltage.pdf
      gridloop plot runs/trip 'bus.404?.va' --errors --degrees --out angles.svg
      gridloop plot runs/sweep groups.vm.rmse --out noise.png
      gridloop plot runs/papers nordic --format pdf --out figures
    """
    if errors and errors_below:
        raise InputError("give either --errors or --errors-below")
    options = {
        "estimators": estimators or None,
        "degrees": degrees or None,
        "errors": "below" if errors_below else errors or None,
        "start": start,
        "end": end,
        "reference": reference,
        "band": band,
        "truth": False if no_truth else None,
        "measurements": False if no_measurements else None,
        "marks": False if no_marks else None,
        "x": x,
        "log_x": log_x,
        "log_y": log_y,
        "width": _size(width),
        "height": height,
        "legend": False if no_legend else None,
    }
    given = {name: value for name, value in options.items() if value is not None}
    if format is None:
        gridloop.plot(folder, *names or [], out=out, **given)
        files = [out]
    else:
        files = _save_all(folder, names or [], out, format, given)
    for file in files:
        print(printable(f"Figure: {file.resolve()}"))


def _size(text: str | None) -> str | float | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _save_all(
    folder: Path, names: list[str], out: Path, format: str, options: dict[str, Any]
) -> list[Path]:
    from gridloop.results.figures.redrawn_figure import save_redrawn
    from gridloop.results.figures.sheet import Layout
    from gridloop.results.plot import require_known
    from gridloop.results.redrawn import MARKER

    if not (folder / MARKER).is_file():
        raise InputError(
            f"--format is for the folder of a reproduction, and {folder} is not one. "
            "For other results, the suffix of --out gives the format."
        )
    require_known(options, ("width", "height", "legend"), "a reproduction")
    return save_redrawn(folder, names, out, format, Layout(**options))
