"""The contract of a controller."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gridloop.core.control import CommandStatus
from gridloop.core.errors import InputError
from gridloop.core.registry import CONTROLLERS
from gridloop.scenarios.loader import Source, load
from gridloop.scenarios.scenario import Scenario
from gridloop.scenarios.schema import EXTERNAL
from gridloop.testing.board_imports import require_board_imports
from gridloop.testing.common import ContractError, require, short_run


def check_controller(
    scenario: Source, overrides: Mapping[str, Any] | None = None, *, frames: int = 30
) -> None:
    """Check the scenario's controller, in short runs of `frames` frames.

    - It gives set-points, never raises, and returns only finite numbers of the right count.
    - It gives the same set-points when the run is repeated.
    - It still does so while and after its estimator has no measurements.
    - Its module can be imported on a board.

    It does not judge how well it controls: `[objectives]` and `[expect]` do that.
    `scenario` and `overrides` are as for `gridloop.load`. Raises `ContractError`.
    """
    loaded = load(scenario, overrides)
    control = loaded.control
    if control is None:
        raise InputError("this scenario has no enabled [control]")
    estimator = loaded.estimators[control.estimator]
    if estimator.target == EXTERNAL:
        raise InputError(f"'{estimator.name}' is an external device, which only a run can check")
    span = min(frames / estimator.timing.rate, loaded.duration)

    first = _checked_commands(loaded, span, {}, "")
    require(
        first["requested"].notna().any(),
        f"It gave no set-point. The first has the status {first['status'].iloc[0]}. "
        "If it or its estimator only needs longer, pass more `frames`.",
    )
    require(
        _checked_commands(loaded, span, {}, "").equals(first),
        "The same scenario gave other set-points in a second run. Keep no state outside the "
        "instance, and seed any random numbers from an option.",
    )
    outage = {"kind": "missing", "channels": "*", "start": 0.2 * span, "end": 0.5 * span}
    _checked_commands(loaded, span, {"faults": [outage]}, ", with a gap in the measurements")
    if control.code and control.code.build:
        return  # C imports nothing
    if control.code or not control.given:  # a class without a source is for no board
        kind = control.code.kind if control.code else control.kind
        require_board_imports(CONTROLLERS, kind, loaded)


def _checked_commands(
    scenario: Scenario, span: float, changes: Mapping[str, Any], circumstance: str
) -> pd.DataFrame:
    """Return what became of the set-points of the first `span` seconds. Raise for a bad one."""
    control = scenario.control
    assert control is not None
    duration = span + control.timing.delay
    with short_run(scenario, control.estimator, duration, "inline", changes) as run:
        commands = run.commands.drop(columns="compute")
    for row in commands.to_dict("records"):
        when = f"at {row['time']:g} s{circumstance}"
        if row["status"] == CommandStatus.FAILED:
            raise ContractError(f"step() failed {when}: {row['message']}")
        if row["status"] == CommandStatus.REFUSED or np.isinf(row["requested"]):
            raise ContractError(f"step() gave {row['requested']} for {row['set_point']} {when}.")
    return commands
