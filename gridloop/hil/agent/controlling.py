"""Builds a controller on the agent, and turns whatever it does into a well-formed message."""

import math
import time
import traceback
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from gridloop.c.controller import CompiledController, ControlFailedError
from gridloop.core.arrays import Floats
from gridloop.core.control import CommandStatus, Controller, SetPoint
from gridloop.core.errors import EstimatorLostError, OptionError, StepMissedError, listing, suggest
from gridloop.core.findings import InvalidEstimateError
from gridloop.hil.agent.answers import real_numbers
from gridloop.hil.agent.loading import Finder, construct
from gridloop.hil.agent.messages import ControllerSummary, ControlSetup, SetPoints
from gridloop.hil.agent.stepper import ErrorLog
from gridloop.models.base import Model


class ControllerRefusedError(OptionError):
    """A key of `[control]` is wrong, and not one of the estimator's table."""


class ControlStepper:
    """Steps one controller, and times each step."""

    def __init__(
        self, setup: ControlSetup, model: Model, available: Sequence[str], find: Finder
    ) -> None:
        """Construct the controller, or raise `ControllerRefusedError`.

        `model` becomes the controller's own. `available` names the values that `answer` is given.
        """
        set_points = TypeAdapter(list[SetPoint]).validate_python(setup["set_points"])
        model.set_points = {set_point.name: set_point for set_point in set_points}
        try:
            self._controller: Controller = construct(setup["controller"], model, find)
            inputs = _names(self._controller, "inputs", "signal")
            outputs = _names(self._controller, "outputs", "set-point")
            _check_inputs(inputs, available, is_truth=setup["ideal"])
            check_set_points(outputs, model.set_points)
        except OptionError as error:
            raise ControllerRefusedError(error.key, error.problem) from error.__cause__
        self.summary = ControllerSummary(inputs=inputs, outputs=outputs)
        position = {name: index for index, name in enumerate(available)}
        self._positions = np.array([position[name] for name in inputs], dtype=int)
        self._errors = ErrorLog()

    def answer(
        self, sequence: int, seconds: float, values: Floats | None
    ) -> tuple[SetPoints, Floats | None]:
        """Return the message for a frame, and its numbers. A failed step has None for `values`."""
        message = SetPoints(type="set-points", sequence=sequence, compute=math.nan)
        inputs = None if values is None else values.take(self._positions).astype(float)
        if inputs is None or not np.isfinite(inputs).all():
            message["status"] = CommandStatus.NO_ESTIMATE
            return message, None
        started = time.perf_counter()
        try:
            returned = self._controller.step(seconds, inputs)
        except EstimatorLostError:
            raise
        except StepMissedError as error:
            message["status"] = CommandStatus.LOST
            message["message"] = str(error)
            return message, None
        except ControlFailedError as error:
            message["compute"] = self._compute_since(started)
            message["status"] = CommandStatus.FAILED
            message["message"] = str(error)
            return message, None
        except Exception as error:
            message["compute"] = time.perf_counter() - started
            message["status"] = CommandStatus.FAILED
            message["message"], is_new = self._errors.describe(error)
            if is_new:
                message["log"] = f"The controller at {seconds:g} s:\n{traceback.format_exc()}"
            return message, None
        message["compute"] = self._compute_since(started)
        if returned is None:
            message["status"] = CommandStatus.IDLE
            return message, None
        try:
            return message, real_numbers("set-points", returned, len(self.summary["outputs"]))
        except InvalidEstimateError as error:
            message["status"] = CommandStatus.FAILED
            message["message"] = str(error)
            return message, None

    def _compute_since(self, started: float) -> float:
        if isinstance(self._controller, CompiledController):
            return self._controller.compute
        return time.perf_counter() - started


def check_set_points(
    outputs: Sequence[str], set_points: Mapping[str, SetPoint], key: str = "kind"
) -> None:
    """Raise `OptionError` for that key unless the plant can take all these outputs together."""
    if not outputs:
        problem = f"it has no outputs, and so would set nothing. {suggest('', set_points)}"
        raise OptionError((key,), problem)
    for name, count in Counter(outputs).items():
        if name not in set_points:
            problem = f"its output '{name}' is no set-point of the plant."
            raise OptionError((key,), f"{problem} {suggest(name, set_points)}")
        if count > 1:
            raise OptionError((key,), f"its outputs name '{name}' more than once")
        if rivals := [other for other in set_points[name].excludes if other in outputs]:
            problem = f"its outputs '{name}' and {listing(rivals, 3)} set the same thing."
            raise OptionError((key,), f"{problem} Keep one of them.")


def _names(controller: Controller, attribute: str, noun: str) -> list[str]:
    given: Any = getattr(controller, attribute, None)
    wanted = f"its `{attribute}` must be a list of {noun} names"
    if isinstance(given, str):
        raise OptionError(("kind",), f"{wanted}, such as [{given!r}]")
    if isinstance(given, set | frozenset):
        raise OptionError(("kind",), f"{wanted}, since a set has no order")
    if not isinstance(given, Iterable):
        raise OptionError(("kind",), wanted)
    names = list(given)
    if not all(isinstance(name, str) for name in names):
        raise OptionError(("kind",), wanted)
    return [str(name) for name in names]


def _check_inputs(inputs: Sequence[str], available: Sequence[str], is_truth: bool) -> None:
    known = set(available)
    for name in inputs:
        if name not in known:
            source = "no signal that `record` selects" if is_truth else "no output of its estimator"
            problem = f"its input '{name}' is {source}. {suggest(name, available)}"
            raise OptionError(("kind",), problem)
