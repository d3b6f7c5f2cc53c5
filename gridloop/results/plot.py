"""Draws a figure from any folder of results."""

import inspect
from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridloop.core.errors import InputError, suggest
from gridloop.results import redrawn, stress, sweep
from gridloop.results.run import Run, open_run
from gridloop.results.storage.manifest import MANIFEST

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLES = {sweep.MARKER: "sweep.csv", stress.MARKER: "stress.csv"}


def plot(path: str | Path, *names: str | Sequence[str], **options: Any) -> "Figure":
    """Draw from the results that are stored in the folder `path`, and return the matplotlib figure.

    The `names` and `options` are those of `Run.plot`, `Sweep.plot` or `Reproduction.plot`,
    according to the folder. A stress test is drawn like a sweep whose varied key is `condition`.

    Raises `InputError` for any other folder, a wrong name or option, or if matplotlib is missing.
    """
    from gridloop.results.figures.redrawn_figure import plot_redrawn
    from gridloop.results.figures.sheet import Layout
    from gridloop.results.figures.sweep_figure import Choice, plot_sweep
    from gridloop.results.figures.sweep_tables import read_table

    folder = Path(path)
    of_layout = [field.name for field in fields(Layout)]
    layout = Layout(**{name: options[name] for name in of_layout if name in options})
    if (folder / MANIFEST).is_file():
        require_known(options, list(inspect.signature(Run.plot).parameters)[2:], "a run")
        return open_run(folder).plot(*names, **options)
    if (folder / redrawn.MARKER).is_file():
        require_known(options, of_layout, "a reproduction")
        return plot_redrawn(folder, names, layout)
    for marker, table in _TABLES.items():
        if (folder / marker).is_file():
            of_choice = [field.name for field in fields(Choice)]
            require_known(options, of_choice + of_layout, "a sweep or a stress test")
            choice = Choice(**{name: options[name] for name in of_choice if name in options})
            return plot_sweep(folder, read_table(folder / table), names, choice, layout)
    raise InputError(f"{folder} is not the folder of a run, sweep, stress test or reproduction")


def require_known(options: Mapping[str, Any], known: Collection[str], kind: str) -> None:
    """Raise `InputError` for an option that does not apply to this kind of results."""
    for name in options:
        if name not in known:
            raise InputError(f"the figure of {kind} has no option '{name}'. {suggest(name, known)}")
