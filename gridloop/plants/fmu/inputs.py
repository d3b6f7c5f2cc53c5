"""The values of an FMU's inputs in each step, from their schedules or from set-points."""

from collections.abc import Mapping, Sequence

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.control import SetPoint
from gridloop.core.errors import OptionError, RunError, suggest
from gridloop.core.ticks import TICKS_PER_SECOND
from gridloop.plants.actuators import Actuators
from gridloop.plants.base import Surroundings
from gridloop.plants.fmu.instance import Instance
from gridloop.plants.fmu.options import FmuOptions
from gridloop.plants.fmu.variables import Slot, Variable
from gridloop.plants.inputs.profiles import Curve, curve_of

_STEPS_IN_BLOCK = 512  # profiles are evaluated in blocks, for speed


class Inputs:
    """An FMU's numeric inputs. One that has neither a profile nor a set-point is never set."""

    def __init__(
        self,
        variables: Mapping[str, Variable],
        instance: Instance,
        step: float,
        options: FmuOptions,
        surroundings: Surroundings,
    ) -> None:
        self._variables = {
            name: variable
            for name, variable in variables.items()
            if variable.causality == "input" and variable.is_number and not variable.is_alias
        }
        self._step = step  # s
        self._starts = _start_values(list(self._variables.values()), instance)
        self._curves: dict[str, Curve] = {}
        for name, profile in options.inputs.items():
            self._require_input(name, variables)
            variable = self._variables[name]
            if isinstance(profile, float) and variable.nearest(profile) != profile:
                problem = f"this input cannot be {profile:g}, but only a whole number that it has"
                raise OptionError(("inputs", name), problem)
            self._curves[name] = curve_of(("inputs", name), profile, surroundings)
        self._block_number = -1
        self._block: dict[str, Floats] = {}
        self._actuators = Actuators(map(self._set_point, self._variables), options.actuators)
        self.set_points = self._actuators.set_points

    def of_step(self, number: int) -> dict[Slot, list[float]]:
        """Return the values to set for a step, which are those at its start."""
        time = number * self._step
        arrays: dict[Slot, list[float]] = {}
        for name in (*self._curves, *self._actuators.moved):
            variable = self._variables[name]
            scheduled = self._scheduled(name, number)
            if name in self._curves and not variable.low <= scheduled <= variable.high:
                raise RunError(
                    f"plant.inputs gives {name} the value {scheduled:g} at {time:g} s, "
                    f"but the FMU allows only {variable.range_text}."
                )
            # A ramp back to a schedule that moves could leave the range.
            value = self._actuators.value(name, time, scheduled)
            value = min(max(value, variable.low), variable.high)
            if variable.slot not in arrays:
                arrays[variable.slot] = list(self._starts[variable.slot])
            arrays[variable.slot][variable.index] = variable.nearest(value)
        return arrays

    def command(self, values: Mapping[str, float], time: float) -> dict[str, float]:
        """Take set-points, and return those that had to be rounded, as they were taken."""
        taken = {name: self._variables[name].nearest(value) for name, value in values.items()}
        for name, value in taken.items():
            self._actuators.command(name, time, value, self._scheduled_at(name, time))
        return {name: value for name, value in taken.items() if value != values[name]}

    def release(self, names: Sequence[str], time: float) -> None:
        """Return these inputs to their schedules."""
        for name in names:
            self._actuators.release(name, time, self._scheduled_at(name, time))

    def _scheduled(self, name: str, number: int) -> float:
        if name not in self._curves:
            return self._start(name)
        block_number, row = divmod(number, _STEPS_IN_BLOCK)
        if block_number != self._block_number:
            numbers = block_number * _STEPS_IN_BLOCK + np.arange(_STEPS_IN_BLOCK)
            # Whole ticks, so that rounding does not put a profile's jump off by a step.
            times = np.round(numbers * self._step * TICKS_PER_SECOND) / TICKS_PER_SECOND
            self._block = {other: curve(times) for other, curve in self._curves.items()}
            self._block_number = block_number
        return float(self._block[name][row])

    def _scheduled_at(self, name: str, time: float) -> float:
        curve = self._curves.get(name)
        return float(curve(np.array([time]))[0]) if curve else self._start(name)

    def _start(self, name: str) -> float:
        variable = self._variables[name]
        return self._starts[variable.slot][variable.index]

    def _set_point(self, name: str) -> SetPoint:
        variable = self._variables[name]
        return SetPoint(
            name=name,
            unit=variable.unit,
            description=variable.description,
            low=float(variable.low),
            high=float(variable.high),
            initial=float(variable.nearest(self._scheduled(name, 0))),
            base=variable.nominal,
        )

    def _require_input(self, name: str, variables: Mapping[str, Variable]) -> None:
        if name in self._variables:
            return
        table = name.rpartition(".")[0]
        if table in self._variables:
            raise OptionError(("inputs", table), "give a `file`, or the `kind` of profile")
        if name in variables and variables[name].settable and variables[name].causality != "input":
            raise OptionError(("inputs", name), "this is no input, so set it in [plant.parameters]")
        problem = f"the FMU has no numeric input '{name}'. {suggest(name, self._variables)}"
        raise OptionError(("inputs", name), problem)


def _start_values(inputs: Sequence[Variable], instance: Instance) -> dict[Slot, list[float]]:
    starts: dict[Slot, list[float]] = {}
    for variable in inputs:
        if variable.start_number is not None or variable.size == 1:
            starts.setdefault(variable.slot, []).append(variable.start_number or 0)
        elif variable.slot not in starts:  # a structural parameter has resized the array
            starts[variable.slot] = instance.get(variable)
    return starts
