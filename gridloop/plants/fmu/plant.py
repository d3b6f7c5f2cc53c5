"""A co-simulation FMU as a plant."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gridloop.core import limits
from gridloop.core.arrays import Floats
from gridloop.core.errors import OptionError, RunError, listing
from gridloop.core.options import within
from gridloop.core.signals import select
from gridloop.core.ticks import to_seconds, to_ticks
from gridloop.plants.base import Defaults, Plant, Surroundings
from gridloop.plants.fmu.archive import MOST_BYTES, read_description
from gridloop.plants.fmu.description import Description, require_fmpy
from gridloop.plants.fmu.inputs import Inputs
from gridloop.plants.fmu.instance import Instance
from gridloop.plants.fmu.log import Log
from gridloop.plants.fmu.options import SHORTEST_STEP, FmuOptions
from gridloop.plants.fmu.parameters import Setting, settings_of, sized_variables
from gridloop.plants.fmu.variables import Slot, Variable
from gridloop.plants.input_file import errors_at_option
from gridloop.plants.optional import closing_on_failure

_SLACK = 2  # ticks; instants that are meant to be equal differ by this much after rounding
_FLOAT32 = 1e-6  # its relative rounding, with a margin
_NO_DRIFT = 1e-14  # periods that differ by this share drift by less than a tick in a day
_FINE_STEPS = 10  # so many steps in a sensor's period need not be aligned with it


class Fmu(Plant):
    """A co-simulation FMU of FMI 2 or 3, as Simulink, Modelica tools and others export it.

    It steps from one communication point t_k = k h to the next. In each step, an input holds the
    value that it has at the step's start. A sample shows the last point that has been reached, and
    a set-point acts from the first point that is not before its arrival. So neither is ever early.
    """

    Options = FmuOptions
    model_kind = "signals"

    def __init__(self, options: FmuOptions, surroundings: Surroundings) -> None:
        self.description = description = describe(options)
        self.step = _step(options, description)  # s
        self._options = options
        self._surroundings = surroundings
        self._start = description.start_time if options.start_time is None else options.start_time
        self._tick = 0
        self._number = 0
        """The k of the last communication point that has been reached."""
        self._held: dict[Slot, list[float]] | None = None
        """The inputs of the step from there, once it is too late for a set-point to alter them."""
        self._is_starting = True
        self._has_noted_delay = False
        with within("parameters"):
            variables = sized_variables(description, options.parameters)
            settings = settings_of(options.parameters, variables)
        log = Log(self._pass_on, {variable.slot: name for name, variable in variables.items()})
        with errors_at_option("file"):
            self._instance = Instance(Path(options.file), description, log, options.debug_logging)
        with closing_on_failure(self):
            self._initialise(variables, settings)
            self._warn_of_replaced(settings)
            self._choose_signals(variables)
        self._is_starting = False
        surroundings.note(0.0, f"The FMU's communication step is {self.step:.10g} s.")

    @classmethod
    def default_duration(cls, options: FmuOptions) -> float | None:
        return describe(options).duration

    def defaults(self) -> Defaults:
        return Defaults(duration=self.description.duration)

    def check_duration(self, duration: float) -> None:
        if self.step >= duration:
            problem = f"{self.step:g} s leaves the FMU no step in a run of {duration:g} s"
            raise OptionError(("step",), f"{problem}. Set a shorter one.")
        if duration / self.step > limits.SAMPLES:
            problem = f"{self.step:g} s makes {duration / self.step:.3g} steps in the run"
            raise OptionError(("step",), f"{problem}, and the limit is {limits.SAMPLES:.0e}")

    def sampling_warning(self, rate: float) -> str | None:
        steps = 1 / (rate * self.step)
        if steps >= _FINE_STEPS or _is_whole(steps, _NO_DRIFT):
            return None
        return (
            f"it samples between the FMU's steps of {self.step:.10g} s, where the truth stands "
            f"still. Set plant.step to {1 / rate!r} s, or to a whole fraction of that."
        )

    def model_parameters(self) -> dict[str, Any]:
        return {}

    def advance(self, tick: int) -> None:
        self._tick = tick
        while to_ticks((self._number + 1) * self.step) <= tick + _SLACK:
            self._set(self._inputs.of_step(self._number) if self._held is None else self._held)
            self._held = None
            self._instance.step(self._own_time(self._number), self._own_time(self._number + 1))
            self._number += 1
            # Reading can change an FMU's state, so it must not depend on when sensors sample.
            self._values = self._read()
            self._require_bounded()

    def observe(self) -> Floats:
        return self._values[: len(self.signals)].copy()

    def command(self, values: Mapping[str, float]) -> Mapping[str, float] | None:
        self._hold_inputs_of_begun_step()
        return self._inputs.command(values, to_seconds(self._tick))

    def release(self, names: Sequence[str]) -> None:
        self._hold_inputs_of_begun_step()
        self._inputs.release(names, to_seconds(self._tick))

    def close(self) -> None:
        self._instance.close()

    def _initialise(self, variables: Mapping[str, Variable], settings: Sequence[Setting]) -> None:
        options = self._options
        structural = [pair for pair in settings if pair[0].causality == "structuralParameter"]
        if structural:
            self._instance.configure(structural)
        self._inputs = Inputs(variables, self._instance, self.step, options, self._surroundings)
        self.set_points = self._inputs.set_points
        self._instance.enter_initialisation(
            start=self._start,
            stop=self._own_time(math.ceil(self._surroundings.duration / self.step)),
            tolerance=options.tolerance or self.description.tolerance,
            settings=[pair for pair in settings if pair[0].causality != "structuralParameter"],
        )
        self._set(self._inputs.of_step(0))
        self._instance.exit_initialisation()

    def _warn_of_replaced(self, settings: Sequence[Setting]) -> None:
        """An FMU may take a start value only as a guess, or may calculate it after all."""
        given = [(one, value) for one, value in settings if not isinstance(value, str)]
        found = self._instance.reader([variable for variable, _ in given])()
        for (variable, value), taken in zip(given, found, strict=True):
            if not math.isclose(value, taken, rel_tol=_FLOAT32, abs_tol=1e-12 * variable.nominal):
                self._surroundings.warn(
                    f"plant.parameters gives {variable.name} the value {value:g}, "
                    f"but the FMU starts with {taken:g}."
                )

    def _choose_signals(self, variables: Mapping[str, Variable]) -> None:
        """Set `signals`, and prepare to read them, followed by the outputs and states."""
        numbers = [variable for variable in variables.values() if variable.is_number]
        if self._options.variables:
            by_name = {variable.signal().name: variable for variable in numbers}
            with within("variables"):
                names = select(self._options.variables, list(by_name), "numeric variable")
            self.variables = [by_name[name] for name in names]
        else:
            self.variables = self._defined([one for one in numbers if _is_signal_by_default(one)])
        if not self.variables:
            problem = (
                "the FMU has no numeric input, output or local variable that could be a signal"
            )
            raise OptionError(("file",), problem)
        self.signals = [variable.signal() for variable in self.variables]
        self._watched = [one for one in numbers if one.is_real and _shows_divergence(one)]
        self._read: Callable[[], Floats] = self._instance.reader([*self.variables, *self._watched])
        self._values = self._read()
        nominals = np.array([variable.nominal for variable in self._watched])
        at_start = np.abs(self._values[len(self.signals) :])
        # An output may start at a huge number that stands for "never" or "no limit".
        sizes = np.fmax(nominals, np.where(np.isfinite(at_start), at_start, 0.0))
        with np.errstate(over="ignore"):
            self._bounds = np.minimum(self._options.divergence_limit * sizes, np.finfo(float).max)
        self._require_bounded()

    def _defined(self, variables: Sequence[Variable]) -> list[Variable]:
        """Leave out the local variables that start as NaN or infinity, as unused ones may."""
        is_finite = np.isfinite(self._instance.reader(variables)())
        undefined = {
            variable.name: None
            for variable, finite in zip(variables, is_finite, strict=True)
            if not (finite or _shows_divergence(variable))
        }
        if undefined:
            self._surroundings.warn(
                "These variables of the FMU are not finite at the start, and so are no signals: "
                f"{listing(undefined, 6)}."
            )
        return [variable for variable in variables if variable.name not in undefined]

    def _require_bounded(self) -> None:
        values = self._values[len(self.signals) :]
        is_bounded = np.abs(values) <= self._bounds
        if np.count_nonzero(is_bounded) == len(values):
            return
        found = [f"{self._watched[i].name} = {values[i]:.3g}" for i in np.flatnonzero(~is_bounded)]
        if self._is_starting:
            raise RunError(f"the FMU starts with {listing(found, 3)}. Check its parameters.")
        raise RunError(
            f"the FMU diverged at {self._number * self.step:.10g} s, where {listing(found, 3)}. "
            "If the system is stable, a shorter plant.step may help."
        )

    def _hold_inputs_of_begun_step(self) -> None:
        has_begun = self._tick > to_ticks(self._number * self.step) + _SLACK
        if not has_begun or self._held is not None:
            return
        self._held = self._inputs.of_step(self._number)
        if not self._has_noted_delay:
            self._has_noted_delay = True
            self._surroundings.note(
                to_seconds(self._tick),
                "A set-point has arrived within a step of the FMU, and acts from its end, at "
                f"{(self._number + 1) * self.step:.10g} s. Later ones may wait as well.",
            )

    def _set(self, inputs: Mapping[Slot, Sequence[float]]) -> None:
        for slot, values in inputs.items():
            self._instance.set_whole(slot, values)

    def _own_time(self, number: int) -> float:
        """Return the FMU's time at a communication point, in seconds."""
        return self._start + number * self.step

    def _pass_on(self, line: str, is_problem: bool) -> None:
        self._surroundings.note(self._number * self.step, line)
        if is_problem and self._is_starting:
            self._surroundings.warn(line)


def describe(options: FmuOptions) -> Description:
    """Check the file and return its description, or raise `OptionError`."""
    with errors_at_option("kind"):
        require_fmpy()
    options.checked_hash(MOST_BYTES, "an FMU")
    with errors_at_option("file"):
        return read_description(Path(options.file))


def _step(options: FmuOptions, description: Description) -> float:
    step = options.step or description.default_step
    if step < SHORTEST_STEP:
        problem = f"the FMU proposes {step:g} s, but the shortest step is {SHORTEST_STEP:g} s"
        raise OptionError(("step",), f"{problem}. Set a longer one.")
    internal = description.internal_step
    if internal and not _is_whole(step / internal, 1e-9):
        problem = f"should be a multiple of the FMU's fixed internal step, {internal:.12g} s"
        raise OptionError(("step",), problem)
    return step


def _is_whole(ratio: float, tolerance: float) -> bool:
    return math.isclose(ratio, round(ratio), rel_tol=tolerance)


def _is_signal_by_default(variable: Variable) -> bool:
    is_port = variable.causality in ("input", "output")
    return is_port or (variable.causality == "local" and variable.varies)


def _shows_divergence(variable: Variable) -> bool:
    return variable.causality == "output" or variable.is_state
