"""The DC microgrid as a plant.

It simulates the equations of `gridloop.models.microgrid`, discretised exactly at 100 microseconds:

    x[k+1] = F x[k] + b + w[k],    w[k] ~ N(0, Q)

A load step changes b. The initial state is the equilibrium plus a random disturbance. Set-points
add a further term, which `gridloop.plants.held_inputs` gives.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from gridloop.core.arrays import Floats
from gridloop.core.control import SetPoint
from gridloop.core.errors import OptionError, suggest
from gridloop.core.options import Name, Options, Positive, Seconds
from gridloop.core.signals import Signal
from gridloop.core.ticks import to_seconds, to_ticks
from gridloop.models.microgrid import (
    LOADS,
    SET_POINTS,
    STATES,
    VOLTS,
    WATTS,
    MicrogridData,
    dynamics_of,
    load_inputs,
    set_point_inputs,
    signal_rows,
)
from gridloop.plants.actuators import Actuators, ActuatorTable
from gridloop.plants.base import Event, Plant, Surroundings
from gridloop.plants.held_inputs import HeldInputs

_STEP = to_ticks(1e-4)
_NOISE_BLOCK = 1000  # steps whose noise is drawn at once, for speed
_NEVER = -1  # a count of steps that is never reached
_VREF_RANGE = 22.0  # V either way, which is assumed to be 20 % of the nominal voltage
_DESCRIPTIONS = {
    "bus.v": "Voltage",
    "bus.i": "Current that the converter and the load inject",
    "branch.i": "Line current",
    "converter.i": "Converter current",
    "converter.integral": "Integral part of the converter's set point",
    "load.i": "Load current",
}


class LoadStep(Event):
    """A step in the demand of one load."""

    element: Name
    """The load's bus: 3, 4 or 5."""
    p_kw: float
    """The power that is added to its demand, in kW."""


class RandomSteps(Options):
    """Steps of a randomly chosen load, at random times.

    A load that is away from its initial demand steps back towards it, so it stays within two steps.
    """

    enabled: bool = True
    """Whether the loads step at random."""
    every: Annotated[float, Field(ge=0.01)] = 1.0
    """The mean time between steps, in seconds. Each interval is 0.5 to 1.5 times this."""
    least_kw: Positive = 2.0
    """The smallest step, in kW. Each step is 1 to 1.5 times this."""
    start: Seconds = 0.0
    """When the interval before the first step begins, in seconds."""


class MicrogridOptions(MicrogridData):
    """The model's parameters, and the load steps of which the estimators are not told."""

    steps: RandomSteps | None = None
    """Random load steps. Without this table, only events change the loads."""
    actuators: ActuatorTable = {}
    """Narrower limits and ramp rates for the set-points, by name or pattern."""


class Microgrid(Plant):
    """The IEEE 5-bus network as a 110 V DC microgrid, with 25 states, noise and load steps."""

    Options = MicrogridOptions
    actions: ClassVar = {"load": LoadStep}
    model_kind = "microgrid"

    def __init__(self, options: MicrogridOptions, surroundings: Surroundings) -> None:
        self._options = options
        self._note = surroundings.note
        dynamics = dynamics_of(options)
        rows = signal_rows()
        self.signals = [_signal(name) for name in rows]
        self._to_signals = np.array(list(rows.values())).T  # (states, signals)

        dt = to_seconds(_STEP)
        self._transition, self._shift, noise = dynamics.discretised(dt)
        variances, axes = np.linalg.eigh(noise)
        self._noise_root = axes * np.sqrt(variances.clip(0)) @ axes.T  # the symmetric root of Q
        self._shift_per_kw = {
            bus: replace(dynamics, drift=column).discretised(dt).shift
            for bus, column in zip(LOADS, load_inputs(options).T, strict=True)
        }

        actuators = Actuators(map(_set_point, SET_POINTS), options.actuators)
        self.set_points = actuators.set_points
        self._references = HeldInputs(actuators, dynamics.matrix, set_point_inputs(options), _STEP)
        self._is_commanded = False

        streams = surroundings.streams
        self._noise_random = streams.generator("noise")
        self._step_random = streams.generator("steps")
        disturbance = options.start_sigma * streams.generator("start").standard_normal(len(STATES))
        self._state = dynamics.rest() + disturbance
        self._tick = 0
        self._count = 0  # steps simulated
        self._noise_block = np.zeros((0, len(STATES)))
        self._added_kw = dict.fromkeys(LOADS, 0.0)  # by the random steps so far
        self._next_load_step = _NEVER
        if options.steps and options.steps.enabled:
            self._schedule_load_step(options.steps.start)

    def model_parameters(self) -> dict[str, Any]:
        return self._options.model_dump(exclude={"steps", "actuators"})

    def advance(self, tick: int) -> None:
        """Simulate up to the last step of 100 microseconds that is not after `tick`."""
        state = self._state
        count = self._count
        last = tick // _STEP
        while count < last:
            row = count % _NOISE_BLOCK
            if row == 0:
                draws = self._noise_random.standard_normal((_NOISE_BLOCK, len(STATES)))
                self._noise_block = draws @ self._noise_root.T
            if count == self._next_load_step:
                self._step_random_load(to_seconds(count * _STEP))
            state = self._transition.dot(state) + self._shift + self._noise_block[row]
            if self._is_commanded:
                state += self._references.finish_step(count)
            count += 1
        self._tick = tick
        self._state = state
        self._count = count

    def observe(self) -> Floats:
        values: Floats = self._state.dot(self._to_signals)
        return values

    def total(self, ticks: Sequence[int]) -> Floats:
        """Return the sum of the signals at these instants, from the sum of the states."""
        states = np.zeros(len(STATES))
        for tick in ticks:
            self.advance(tick)
            states += self._state
        total: Floats = states.dot(self._to_signals)
        return total

    def check(self, event: Event) -> None:
        if isinstance(event, LoadStep) and event.element not in LOADS:
            raise OptionError(
                ("element",), f"bus '{event.element}' has no load. {suggest('', LOADS)}"
            )

    def apply(self, event: Event) -> None:
        assert isinstance(event, LoadStep)
        self._shift = self._shift + event.p_kw * self._shift_per_kw[event.element]

    def command(self, values: Mapping[str, float]) -> None:
        self._references.command(self._tick, values)
        self._is_commanded = True

    def release(self, names: Sequence[str]) -> None:
        self._references.release(self._tick, names)

    def _schedule_load_step(self, after: float) -> None:
        assert self._options.steps is not None
        interval = self._options.steps.every * self._step_random.uniform(0.5, 1.5)
        self._next_load_step = to_ticks(after + interval) // _STEP

    def _step_random_load(self, time: float) -> None:
        assert self._options.steps is not None
        bus = list(LOADS)[self._step_random.integers(len(LOADS))]
        size = self._options.steps.least_kw * self._step_random.uniform(1, 1.5)
        is_near_initial = abs(self._added_kw[bus]) < size / 2
        upwards = self._step_random.random() < 0.5 if is_near_initial else self._added_kw[bus] < 0
        step = LoadStep(at=time, action="load", element=bus, p_kw=size if upwards else -size)
        self._added_kw[bus] += step.p_kw
        self.apply(step)
        self._note(time, f"The load at bus {bus} steps by {step.p_kw:+.2f} kW.")
        self._schedule_load_step(time)


def _set_point(name: str) -> SetPoint:
    return SetPoint(
        name=name,
        unit="V",
        description="No-load voltage of the converter's droop",
        low=VOLTS - _VREF_RANGE,
        high=VOLTS + _VREF_RANGE,
        initial=VOLTS,
        base=VOLTS,
    )


def _signal(name: str) -> Signal:
    kind, _, quantity = name.split(".")
    is_voltage = quantity == "v"
    return Signal(
        name=name,
        unit="V" if is_voltage else "A",
        description=_DESCRIPTIONS[f"{kind}.{quantity}"],
        group="state" if name in STATES else None,
        base=VOLTS if is_voltage else WATTS / VOLTS,
    )
