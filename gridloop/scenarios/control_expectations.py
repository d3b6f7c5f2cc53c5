"""Checks the entries of `[expect]` whose paths start with `control`."""

from collections.abc import Mapping

from gridloop.core.control import CONTROL
from gridloop.core.errors import OptionError
from gridloop.core.options import validate, within
from gridloop.plants.base import Plant
from gridloop.plants.optional import set_points_of
from gridloop.results.scoring.control_figures import check_control_figure
from gridloop.results.storage.manifest import ObjectiveRecord
from gridloop.scenarios.schema import Bounds, ScenarioFile
from gridloop.scenarios.tables import enabled_tables


def is_of_control(path: str, file: ScenarioFile) -> bool:
    """Return whether a path leads to the control's figures, and not to an estimator's."""
    return path.partition(".")[0] == CONTROL and CONTROL not in file.estimators


def control_expectations(
    file: ScenarioFile, objectives: Mapping[str, ObjectiveRecord], plant: Plant
) -> dict[str, Bounds]:
    """Return the bounds by their paths, without those of a disabled objective or controller."""
    control = file.control or {}
    is_closed = bool(control) and control.get("enabled", True)
    if CONTROL in file.estimators and (objectives or is_closed):
        raise OptionError(
            ("estimators", CONTROL),
            "with [control] or [objectives], the figures of the control have this name. "
            "Give the estimator another.",
        )
    set_points = [set_point.name for set_point in set_points_of(plant)]
    expect = {}
    for path, table in enabled_tables("expect", file.expect):
        if not is_of_control(path, file):
            continue
        figure = path.partition(".")[2]
        part, _, rest = figure.partition(".")
        if part == "objectives" and rest.partition(".")[0] in file.objectives.keys() - objectives:
            continue
        with within("expect", path):
            check_control_figure(figure, objectives, set_points)
            if part != "objectives" and not control:
                raise OptionError((), "that figure needs a table [control]")
            if part == "objectives" or is_closed:
                expect[path] = validate(Bounds, table)
    return expect
