"""The contract of an estimator."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from gridloop.core.errors import InputError, listing, suggest
from gridloop.core.estimates import Status
from gridloop.core.registry import ESTIMATORS
from gridloop.hil.loop.step_log import NOTHING_FINITE
from gridloop.results.run import Run
from gridloop.scenarios.loader import Source, load
from gridloop.scenarios.schema import EXTERNAL
from gridloop.testing.board_imports import require_board_imports
from gridloop.testing.common import ContractError, require, short_run

_USABLE = (Status.OK, Status.PARTIAL)


def check_estimator(
    scenario: Source, name: str, overrides: Mapping[str, Any] | None = None, *, frames: int = 30
) -> None:
    """Check the scenario's estimator of that name, in short runs of `frames` frames.

    - It gives estimates, never raises, and returns only well-formed answers.
    - It gives the same estimates when the run is repeated.
    - It does not raise when some or all measurements are missing, and it recovers afterwards.
    - Its module can be imported on a board.

    It does not judge the accuracy: `[expect]` does that.
    `scenario` and `overrides` are as for `gridloop.load`. Raises `ContractError`.
    """
    loaded = load(scenario, overrides)
    if loaded.control:  # a fault of the controller is none of the estimator
        loaded = load(loaded, {"control.enabled": False})
    if name not in loaded.estimators:
        raise InputError(f"there is no estimator '{name}'. {suggest(name, loaded.estimators)}")
    entry = loaded.estimators[name]
    if entry.kind == EXTERNAL:
        raise InputError(f"'{name}' is an external device, which only a run can check")
    duration = min(frames / entry.timing.rate, loaded.duration)

    with short_run(loaded, name, duration, "inline", {}) as run:
        usable = _usable_steps(run, name, "")
        first_failure = run.steps(name).iloc[0]
        require(
            usable,
            f"It gave no estimate. The first step was {first_failure['status']}: "
            f"{first_failure['message']}",
        )
        estimates = run.estimates(name)
    with short_run(loaded, name, duration, "inline", {}) as run:
        require(
            run.estimates(name).equals(estimates),
            "The same frames gave other estimates in a second run. Keep no state outside the "
            "instance, and seed any random numbers from an option.",
        )

    missing = {"kind": "missing", "channels": "*"}
    outages = [
        missing | {"start": 0.0, "end": 0.1 * duration},
        missing | {"start": 0.3 * duration, "end": 0.5 * duration, "probability": 0.3},
        missing | {"start": 0.5 * duration, "end": 0.6 * duration},
    ]
    with short_run(loaded, name, duration, "inline", {"faults": outages}) as run:
        _usable_steps(run, name, ", while measurements were missing")
        after_outages = run.estimates(name)
    lost = sorted(_last_outputs(estimates, usable[-1]) - _last_outputs(after_outages, usable[-1]))
    require(
        not lost,
        f"It did not recover after measurements were missing: it gives no {listing(lost, 3)}. "
        "Check that no NaN enters its state. If it only needs longer, pass more `frames`.",
    )
    if entry.code and entry.code.build:
        return  # C imports nothing
    if entry.code or not entry.given:  # a class without a source is for no board
        require_board_imports(ESTIMATORS, entry.code.kind if entry.code else entry.kind, loaded)


def _last_outputs(estimates: pd.DataFrame, since: float) -> set[str]:
    """Return the outputs that have a finite value at that time or later."""
    is_given = estimates[estimates["time"] >= since].notna().any()
    return set(estimates.columns[is_given])


def _usable_steps(run: Run, name: str, circumstance: str) -> list[float]:
    """Return the times of the steps that gave an estimate. Raise if one broke the contract."""
    steps = run.steps(name)
    for time, status, message in steps[["time", "status", "message"]].to_numpy():
        if status == Status.RAISED:
            raise ContractError(f"step() raised at {time:g} s{circumstance}: {message}")
        if status == Status.INVALID and message != NOTHING_FINITE:
            raise ContractError(f"The answer at {time:g} s is invalid{circumstance}: {message}")
    return [float(time) for time in steps["time"][steps["status"].isin(_USABLE)]]
