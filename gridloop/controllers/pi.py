"""Discrete PI control with anti-windup.

At the step k, with the estimate y, the reference r, and h = t[k] - t[k-1] (0 at the first step):

    e[k] = r - y[k]
    p[k] = bias + kp e[k]
    u[k] = p[k] + I[k-1] + ki h e[k]

The integral I starts at 0. It follows the error only until u reaches a limit of the set-point:

    I[k] = clip(I[k-1] + ki h e[k], min(I[k-1], low - p[k]), max(I[k-1], high - p[k]))

u itself is sent as it is, so that the testbed counts it as clipped while the loop is saturated.
"""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field, FiniteFloat

from gridloop.core.arrays import Floats
from gridloop.core.control import Controller
from gridloop.core.errors import OptionError
from gridloop.core.options import Names, within
from gridloop.core.signals import matching, select
from gridloop.models.base import Model

SomeNames = Annotated[Names, Field(min_length=1)]
PerOutput = FiniteFloat | list[FiniteFloat]


class PiController(Controller):
    """A proportional-integral loop for each output, with anti-windup at the set-point's limits."""

    def __init__(
        self,
        model: Model,
        *,
        inputs: SomeNames,
        outputs: SomeNames,
        reference: PerOutput,
        kp: PerOutput = 0.0,
        ki: PerOutput = 0.0,
        bias: PerOutput | None = None,
    ) -> None:
        """The options are as follows. Each number may be a list with one entry for each output.

        - `inputs`: the names or patterns of the controlled signals. There is one for each output,
          in the same order, or one for all.
        - `outputs`: the names or patterns of the set-points.
        - `reference`: the value that the input should have.
        - `kp`: the proportional gain, in the output's unit per unit of the input. The gains are
          negative if a higher output lowers the input.
        - `ki`: the integral gain, in the unit of `kp` per second. With 0, this is P control.
        - `bias`: the output while the error and its integral are 0. By default it is the
          set-point's value at the start of the run.
        """
        self.inputs = expand_inputs(inputs, model)
        with within("outputs"):
            self.outputs = select(outputs, list(model.set_points), "set-point")
        if len(self.inputs) not in (1, len(self.outputs)):
            raise OptionError(
                ("inputs",),
                f"there are {len(self.inputs)} inputs and {len(self.outputs)} outputs. "
                "Give one input for each output, or one for all",
            )
        set_points = [model.set_points[name] for name in self.outputs]
        if bias is None:
            bias = [set_point.initial for set_point in set_points]
        self._reference = self._per_output("reference", reference)
        self._kp = self._per_output("kp", kp)
        self._ki = self._per_output("ki", ki)
        self._bias = self._per_output("bias", bias)
        self._low = np.array([set_point.low for set_point in set_points])
        self._high = np.array([set_point.high for set_point in set_points])
        self._integral = np.zeros(len(set_points))
        self._last_time: float | None = None

    def step(self, time: float, values: Floats) -> Floats:
        elapsed = 0.0 if self._last_time is None else time - self._last_time
        self._last_time = time
        error = self._reference - values
        proportional = self._bias + self._kp * error
        integral = self._integral + self._ki * elapsed * error
        self._integral = np.clip(
            integral,
            np.minimum(self._integral, self._low - proportional),
            np.maximum(self._integral, self._high - proportional),
        )
        return proportional + integral

    def _per_output(self, key: str, numbers: float | Sequence[float]) -> Floats:
        count = len(self.outputs)
        if np.shape(numbers) not in ((), (count,)):
            raise OptionError(
                (key,),
                f"should be one number, or a list of {count} with one for each output, "
                f"but is a list of {np.size(numbers)}",
            )
        return np.full(count, numbers, dtype=float)


def expand_inputs(patterns: Sequence[str], model: Model) -> list[str]:
    """Return the signals that the patterns stand for.

    A name that the model does not know is kept, since the estimator may give it all the same.
    """
    known = list(dict.fromkeys([*model.outputs, *(channel.name for channel in model.channels)]))
    names = []
    for pattern in patterns:
        names += [pattern] if pattern in known else matching(pattern, known) or [pattern]
    return names
