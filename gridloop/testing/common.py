"""What the contract checks share: their error, comparisons and short runs."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import gridloop
from gridloop.core.arrays import Floats
from gridloop.core.errors import GridloopError
from gridloop.results.run import Run
from gridloop.scenarios.scenario import Scenario


class ContractError(GridloopError, AssertionError):
    """A part does not do what gridloop relies on. The message says what, and where."""


def require(condition: object, problem: str) -> None:
    """Raise `ContractError` unless the condition holds."""
    if not condition:
        raise ContractError(problem)


def require_shape(call: str, value: Any, shape: tuple[int, ...], meaning: str) -> None:
    """Require a numpy array of real numbers with that shape."""
    is_real = isinstance(value, np.ndarray) and value.dtype.kind == "f"
    found = f"an array of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
    require(is_real, f"{call} should return a numpy array of floats, not {found}.")
    require(value.shape == shape, f"{call} has the shape {value.shape}, not {shape}: {meaning}.")


def first_difference(found: Floats, expected: Floats, tolerance: Any = 0.0) -> tuple[int, ...]:
    """Return the index of the first entry that differs by more than rounding and the tolerance.

    It is empty if none does. NaN equals NaN.
    """
    same = np.isclose(found, expected, rtol=1e-9, atol=1e-12 + tolerance, equal_nan=True)
    return () if same.all() else tuple(np.argwhere(~same)[0].tolist())


def frame_rate(scenario: Scenario) -> float:
    """Return the frame rate of the scenario's first estimator."""
    return next(iter(scenario.estimators.values())).timing.rate


@contextmanager
def short_run(
    scenario: Scenario, estimator: str, duration: float, target: str, changes: Mapping[str, Any]
) -> Iterator[Run]:
    """Run the start of a scenario in lockstep with one estimator, in a temporary folder."""
    others = [name for name in scenario.estimators if name != estimator]
    overrides = {f"estimators.{name}.enabled": False for name in others}
    if scenario.control and scenario.control.estimator != estimator:
        overrides["control.enabled"] = False
    shortened = {"duration": min(duration, scenario.duration), "warmup": 0.0}
    with TemporaryDirectory() as folder:
        run = gridloop.run(
            scenario,
            {**overrides, **shortened, **changes},
            out=folder,
            target=target,
            clock="lockstep",
            report=False,
        )
        require(run.status != "aborted", " ".join(run.summary["reasons"]))
        yield run
