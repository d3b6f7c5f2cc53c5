"""An external device's part in a closed loop: it sets set-points, or feeds a controller."""

import math
from typing import Any

from gridloop.core.control import CONTROL, CommandStatus
from gridloop.core.errors import OptionError, suggest
from gridloop.core.findings import InvalidEstimateError
from gridloop.core.options import validate, within
from gridloop.core.signals import select
from gridloop.hil.agent.answers import real_numbers
from gridloop.hil.agent.controlling import check_set_points
from gridloop.hil.targets.commands import Command
from gridloop.hil.targets.device.exchange import DeviceAnswer, Unreadable
from gridloop.scenarios.document import Table
from gridloop.scenarios.scenario import EstimatorEntry, Scenario
from gridloop.scenarios.schema import EXTERNAL, DeviceControlOptions


def set_points_of(scenario: Scenario, entry: EstimatorEntry) -> list[str]:
    """Return the names of the set-points in this device's answers, or raise `OptionError`.

    A device whose `[control]` is disabled keeps them, so that one program serves both runs.
    """
    if entry.control:
        is_controller = entry.control.kind == EXTERNAL
        return _checked_outputs(scenario, dict(entry.control.options)) if is_controller else []
    table = scenario.document.table.get(CONTROL) or {}
    is_named = table.get("kind") == EXTERNAL and table.get("estimator", entry.name) == entry.name
    if scenario.control or not is_named:
        return []
    try:
        return _checked_outputs(scenario, {"outputs": table.get("outputs")})
    except OptionError:  # a disabled table need not be valid
        return []


def _checked_outputs(scenario: Scenario, options: Table) -> list[str]:
    known = list(scenario.set_points)
    with within(CONTROL):
        patterns = validate(DeviceControlOptions, options).outputs
        with within("outputs"):
            # One at a time, since dropping a repeated name would shift the later positions.
            names = [name for each in patterns for name in select([each], known, "set-point")]
        check_set_points(names, scenario.set_points, key="outputs")
    return names


def command_in(answer: DeviceAnswer, sequence: int, names: list[str]) -> Command:
    """Return the set-points of an answer. They do not depend on the status of its estimate."""
    given = answer.get("set_points")
    if given is None:
        return Command(sequence, None, CommandStatus.IDLE)
    try:
        values = real_numbers("set-points", _by_position(given, names), len(names))
    except InvalidEstimateError as error:
        return Command(sequence, None, CommandStatus.FAILED, str(error))
    return Command(sequence, values.astype(float))


def _by_position(given: Any, names: list[str]) -> Any:
    """Return JSON numbers as a list, with NaN for null and for a name that is left out."""
    if isinstance(given, Unreadable):
        raise InvalidEstimateError(given.problem)
    if isinstance(given, dict):
        for name in given:
            if name not in names:
                problem = f"'{name[:60]}' is not in control.outputs."
                raise InvalidEstimateError(f"{problem} {suggest(name[:60], names)}")
        given = [given.get(name) for name in names]
    if isinstance(given, list):
        return [math.nan if number is None else number for number in given]
    return given
