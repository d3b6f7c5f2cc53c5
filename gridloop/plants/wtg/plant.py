"""The plant `wtg`: a GE 1.5 MW wind turbine on a small grid."""

import cmath
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from typing import Any, ClassVar

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.control import SetPoint
from gridloop.core.options import NonNegative, Positive
from gridloop.core.signals import Signal
from gridloop.core.ticks import to_seconds, to_ticks
from gridloop.models.wtg.ge15 import MIN_POWER, Rotor
from gridloop.models.wtg.model import PITCH_BASE, RATED_POWER, WIND_BASE
from gridloop.plants.actuators import Actuators, ActuatorTable
from gridloop.plants.base import Event, Plant, Surroundings
from gridloop.plants.inputs.profiles import Curve, Profile, curve_of
from gridloop.plants.wtg.controls import MAX_POWER, STEP, Drive, Mode
from gridloop.plants.wtg.grid_connection import GridPhase, terminal_voltage

_STEP_TICKS = to_ticks(STEP)
# The inputs of this many steps are computed together. A longer block would delay a frame.
_BLOCK = 50
_REACTIVE_RANGE = (-0.436 * 1.667 / 3, 0.312 * 1.667 / 3)  # the generator's limits, on 3 MVA
_POWER_LIMIT = SetPoint(
    name="power_limit",
    unit="pu",
    description="Most active power, on 3 MVA",
    low=MIN_POWER * RATED_POWER,
    high=MAX_POWER * RATED_POWER,
    initial=MAX_POWER * RATED_POWER,
)


class WindTurbine(Plant):
    """A GE 1.5 MW wind turbine with torque and pitch control, connected to a stiff grid through
    two transformers and a cable.

    The mechanical part advances in steps of 10 ms. The grid is solved as phasors, and the waves of
    voltage and current are evaluated at the exact instant of each sample. The events `stop` and
    `start` park and release the turbine. The set-point `power_limit` curtails it.
    """

    class Options(Rotor):
        wind: Profile = 14.0
        """The wind speed, in m/s."""
        reactive_power: Profile = 0.0
        """The reactive power into the grid, in per unit of 3 MVA. It is clipped to the
        generator's limits."""
        grid_voltage: Profile = 1.0
        """The voltage of the 230 kV source, in per unit."""
        frequency: Positive = 60.0
        """The nominal frequency of the grid, in Hz."""
        frequency_wander: NonNegative = 0.02
        """The standard deviation of the grid's frequency, in Hz."""
        actuators: ActuatorTable = {}
        """Narrower limits and a ramp rate for the set-point `power_limit`."""

    actions: ClassVar = {"stop": Event, "start": Event}
    model_kind = "wtg"
    signals = (
        Signal("wind_speed", "pu", "Wind speed, on 12 m/s", "mechanical"),
        Signal("pitch", "pu", "Pitch angle, on 10.42 degrees", "mechanical"),
        Signal("rotor_speed", "pu", "Rotor speed, 1.2 at rated power", "mechanical"),
        Signal("p", "pu", "Active power, on 3 MVA", "electrical"),
        Signal("q", "pu", "Reactive power, on 3 MVA", "electrical"),
        Signal("u_rms", "pu", "RMS phase voltage, on 346.41 V", "electrical"),
        Signal("i_rms", "pu", "RMS current, on 2886.75 A", "electrical"),
        Signal("u_a", "pu", "Instantaneous voltage of phase a, on 346.41 V", "electrical"),
        Signal("i_a", "pu", "Instantaneous current of phase a, on 2886.75 A", "electrical"),
        Signal("u_phase", "rad", "Phase of the voltage wave", angle=True, exact=True),
        Signal("i_phase", "rad", "Phase of the current wave", angle=True, exact=True),
    )

    def __init__(self, options: Options, surroundings: Surroundings) -> None:
        self._options = options
        self._note = surroundings.note
        self._inputs = _inputs_by_step(
            curve_of(("wind",), options.wind, surroundings, lowest=0.0),
            curve_of(("reactive_power",), options.reactive_power, surroundings),
            curve_of(("grid_voltage",), options.grid_voltage, surroundings, lowest=0.0),
        )
        self._wind, self._reactive, self._source = next(self._inputs)
        self._drive = Drive(options, self._wind)
        random = surroundings.streams.generator("frequency")
        self._phase = GridPhase(options.frequency, options.frequency_wander, random)
        self._steps = 0
        self._time = 0.0
        self._actuators = Actuators([_POWER_LIMIT], options.actuators)
        self.set_points = self._actuators.set_points

    def model_parameters(self) -> dict[str, Any]:
        return {name: getattr(self._options, name) for name in Rotor.model_fields}

    def advance(self, tick: int) -> None:
        steps = tick // _STEP_TICKS
        is_controlled = bool(self._actuators.moved)
        for step in range(self._steps, steps):
            if is_controlled:
                start = to_seconds(step * _STEP_TICKS)
                limit = self._actuators.value(_POWER_LIMIT.name, start, _POWER_LIMIT.initial)
                self._drive.power_limit = limit / RATED_POWER
            mode_change = self._drive.step(self._wind)
            if mode_change:
                self._note(to_seconds(step * _STEP_TICKS), mode_change)
            self._wind, self._reactive, self._source = next(self._inputs)
        self._steps = steps
        self._time = to_seconds(tick)

    def apply(self, event: Event) -> None:
        self._drive.held = event.action == "stop"

    def command(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            self._actuators.command(name, self._time, value, _POWER_LIMIT.initial)

    def release(self, names: Sequence[str]) -> None:
        for name in names:
            self._actuators.release(name, self._time, _POWER_LIMIT.initial)

    def observe(self) -> Floats:
        drive = self._drive
        reactive = self._reactive if drive.mode is Mode.GENERATING else 0.0
        power = complex(drive.power * RATED_POWER, reactive)
        voltage, angle = cmath.polar(terminal_voltage(self._source, power))
        current = abs(power) / voltage
        u_phase = math.remainder(self._phase.at(self._time) + angle, math.tau)
        i_phase = math.remainder(u_phase - cmath.phase(power), math.tau)
        u_a = math.sqrt(2) * voltage * math.sin(u_phase)
        i_a = math.sqrt(2) * current * math.sin(i_phase)
        mechanical = [self._wind / WIND_BASE, drive.pitch / PITCH_BASE, drive.speed]
        electrical = [power.real, power.imag, voltage, current, u_a, i_a]
        return np.array([*mechanical, *electrical, u_phase, i_phase])


def _inputs_by_step(
    wind: Curve, reactive: Curve, source: Curve
) -> Iterator[tuple[float, float, float]]:
    """Yield the wind, the reactive power and the source voltage of each step, without end."""
    for first in count(0, _BLOCK):
        times = np.arange(first, first + _BLOCK) * _STEP_TICKS / to_ticks(1.0)
        winds = np.maximum(wind(times), 0.0).tolist()
        reactive_powers = np.clip(reactive(times), *_REACTIVE_RANGE).tolist()
        source_voltages = source(times).tolist()
        yield from zip(winds, reactive_powers, source_voltages, strict=True)
