"""The part of `check` that describes the plant's set-points and the controller."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import TypedDict

from gridloop.core.control import SetPoint
from gridloop.hil.agent.messages import ControllerSummary
from gridloop.hil.targets.base import Target
from gridloop.hil.targets.startup import start_lone_controller
from gridloop.scenarios.scenario import Scenario


class SetPointCheck(TypedDict):
    """The fields of a `SetPoint`, with None where there is no limit."""

    name: str
    unit: str
    description: str
    low: float | None
    high: float | None
    ramp: float | None
    initial: float
    base: float
    excludes: list[str]


class ControlCheck(TypedDict):
    """What `check` finds out about the controller."""

    kind: str
    estimator: str
    ideal: bool
    target: str
    """That of its estimator, or `testbed` if it runs apart from it."""
    inputs: list[str] | None
    """None for a controller on another machine, which `check` does not start."""
    outputs: list[str] | None
    """None on the same condition."""
    timing: dict[str, float | str | None]
    """The keys of `[control.timing]`, with their defaults filled in."""


def describe_set_point(set_point: SetPoint) -> SetPointCheck:
    """Return a set-point as data that JSON can hold."""
    return SetPointCheck(
        name=set_point.name,
        unit=set_point.unit,
        description=set_point.description,
        low=_if_finite(set_point.low),
        high=_if_finite(set_point.high),
        ramp=_if_finite(set_point.ramp),
        initial=float(set_point.initial),
        base=float(set_point.base),
        excludes=list(set_point.excludes),
    )


def describe_control(scenario: Scenario, targets: Sequence[Target]) -> ControlCheck | None:
    """Describe the controller of one of these targets, which need not have been started.

    One that runs on the testbed is constructed, even if its estimator is elsewhere.
    """
    control = scenario.control
    if control is None:
        return None
    (target,) = [target for target in targets if target.entry.control]
    summary: ControllerSummary | None = target.controller_host.controller
    if summary is None and control.runs_apart:
        with scenario.document.blame(), ExitStack() as cleanup:
            start_lone_controller(target, cleanup)
        summary = target.controller_host.controller
    return ControlCheck(
        kind=control.kind,
        estimator=control.estimator,
        ideal=control.ideal,
        target="testbed" if control.runs_apart else target.entry.target,
        inputs=summary["inputs"] if summary else None,
        outputs=summary["outputs"] if summary else None,
        timing=control.timing.model_dump(),
    )


def _if_finite(limit: float) -> float | None:
    return float(limit) if math.isfinite(limit) else None
