"""The paths of the figures below `control`, which are known before a run."""

from collections.abc import Iterator, Mapping

from gridloop.core.control import CommandStatus
from gridloop.core.errors import OptionError, suggest
from gridloop.results.scoring.control_types import DeviationScores, Effort
from gridloop.results.scoring.statistics import SPREAD
from gridloop.results.storage.manifest import ObjectiveRecord

EFFORT_BY_SET_POINT = "effort.set_points."
_OF_A_WHOLE_OBJECTIVE = ("coverage", "median_settling_time", "disturbances", "unsettled")
_NEED_A_BAND = ("time_outside", "share_outside", "worst_excursion")
_NEED_A_TOLERANCE = ("settling_time", "median_settling_time", "disturbances", "unsettled")


def check_control_figure(
    figure: str, objectives: Mapping[str, ObjectiveRecord], set_points: list[str]
) -> None:
    """Raise `OptionError` unless a closed loop with these parts can have `control.FIGURE`."""
    known = [*_objective_figures(objectives), *_loop_figures(set_points)]
    part, _, rest = figure.partition(".")
    name = rest.partition(".")[0]
    if part == "objectives" and name and name not in objectives:
        raise OptionError((), f"there is no table [objectives.{name}]. {suggest(name, objectives)}")
    if figure not in known:
        longer = [path for path in known if path.startswith(f"{figure}.")]
        hint = suggest("", longer) if longer else suggest(figure, known)
        raise OptionError((), f"'{figure}' is not a figure of the control. {hint}")
    if part == "objectives" and objectives[name].band is None:
        last = figure.rpartition(".")[2]
        if last in _NEED_A_BAND:
            raise OptionError((), f"that figure needs a `band` in [objectives.{name}]")
        if last in _NEED_A_TOLERANCE and objectives[name].tolerance is None:
            raise OptionError(
                (), f"that figure needs a `band` or `tolerance` in [objectives.{name}]"
            )


def _objective_figures(objectives: Mapping[str, ObjectiveRecord]) -> Iterator[str]:
    of_deviation = DeviationScores.__annotations__
    for name, objective in objectives.items():
        for figure in (*of_deviation, *_OF_A_WHOLE_OBJECTIVE):
            yield f"objectives.{name}.{figure}"
        for signal in objective.signals:
            yield from (f"objectives.{name}.signals.{signal}.{figure}" for figure in of_deviation)


def _loop_figures(set_points: list[str]) -> Iterator[str]:
    yield "set_points.total"
    for status in CommandStatus:
        yield f"set_points.{status}"
        if status != CommandStatus.FALLBACK:
            yield f"shares.{status}"
    for time in ("delay", "compute"):
        yield from (f"{time}.{statistic}" for statistic in SPREAD)
    for figure in Effort.__annotations__:
        yield f"effort.{figure}"
        yield from (f"{EFFORT_BY_SET_POINT}{name}.{figure}" for name in set_points)
