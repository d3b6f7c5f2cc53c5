"""A battery behind a DC/DC converter, an inverter and a transformer, on a schedule or set-points.

The battery is the second-order Thevenin model of `gridloop.models.battery.cell`, with the states
soc, v1 and v2. Its current i is positive for discharge. Both converters are in steady state and
have constant efficiencies. In volts, amperes and watts:

    v          = ocv(soc) - v1 - v2 - r0 i      the terminal voltage
    duty       = 1 - v / v_dc
    i_dc       = k_dc v i / v_dc                the DC link's current
    p          = k_ac k_dc v i                  the inverter's output
    e          = ac_voltage |V|                 with the inverter's voltage V in per unit
    modulation = e / v_dc

Each k is that converter's efficiency while the battery discharges, and the reciprocal while it
charges. The DC link's voltage v_dc is constant.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.control import SetPoint
from gridloop.core.errors import RunError
from gridloop.core.signals import Signal
from gridloop.models.battery.cell import Battery
from gridloop.models.battery.converters import inverter_bus, power_ratio
from gridloop.models.grid.admittance import Branch
from gridloop.plants.actuators import Actuators
from gridloop.plants.base import Surroundings
from gridloop.plants.grid.battery_limits import BatteryLimits
from gridloop.plants.grid.battery_options import SystemOptions
from gridloop.plants.grid.battery_signals import (
    battery_set_points,
    battery_signals,
    set_point_names,
)
from gridloop.plants.inputs.profiles import curve_of
from gridloop.plants.inverters import within_rating


class BatterySystem:
    """A battery system takes a current from its schedule at each step's start, and holds it.

    At a limit of its state of charge it stops, until the schedule no longer drives it that way.
    It also stops while its inverter has no supply from the grid.

    Under a set-point it takes a new current at the instant of arrival too, keeps its
    `BatteryLimits`, and stops at the very instant at which it reaches a limit of its SOC.
    """

    def __init__(
        self, name: str, options: SystemOptions, step: float, surroundings: Surroundings
    ) -> None:
        """Start with the RC branches at rest. `step` is in seconds."""
        self.name = name
        self.options = options
        self._battery = Battery(options)
        self._step = step
        self._note = surroundings.note

        schedule_key = options.follows or ("current" if options.p_mw is None else "p_mw")
        self._follows_power = schedule_key == "p_mw"
        self._schedule = curve_of(
            ("batteries", name, schedule_key), getattr(options, schedule_key) or 0.0, surroundings
        )
        self._reactive_power = curve_of(("batteries", name, "q_mvar"), options.q_mvar, surroundings)
        self._random = surroundings.streams.generator("batteries", name, "noise")
        self._efficiency = options.dc_efficiency * options.ac_efficiency
        self.rated_mw = (
            1e-6 * self._efficiency * self._battery.rated_voltage * options.rated_current
        )
        """The inverter's output at the battery's rated voltage and current."""

        voltage_min, voltage_max = options.voltage_limits()
        self._limits = BatteryLimits(
            battery=self._battery,
            efficiency=self._efficiency,
            soc_min=options.soc_min,
            soc_max=options.soc_max,
            voltage_min=voltage_min,
            voltage_max=voltage_max,
            mva=options.transformer.mva,
            step=step,
        )
        self._current_name, self._p_name, self._q_name = set_point_names(name)
        self._held: set[str] = set()  # the set-points that were given, and not released since
        self._active: str | None = None  # the one that the current follows, or ramps back from

        self._state: Floats = np.array([options.soc, 0.0, 0.0])  # soc, v1, v2
        self._step_start = 0.0  # s
        self._state_time = 0.0  # s into the step; 0, unless the current changed within it
        self._stop_time = math.inf  # s into the step, when a set-point runs into a SOC limit
        self._has_supply = True
        self._blocked_current = 0.0  # the current that ran into a SOC limit, or 0
        self._current = self._dispatch(0.0)
        self.actuators = Actuators(self.set_points(), {})
        """The ramps of its set-points. The plant puts its own in their place."""

    def transformer(self, base_mva: float) -> Branch:
        """Return the transformer as a branch from the inverter to the bus, on the system base."""
        transformer = self.options.transformer
        rating = transformer.mva / base_mva
        return Branch(
            from_bus=inverter_bus(self.name),
            to_bus=self.options.bus,
            r=transformer.r / rating,
            x=transformer.x / rating,
            g=transformer.g * rating,
            b=transformer.b * rating,
        )

    def signals(self, base_mva: float) -> list[Signal]:
        """Return the signals `bess.NAME.*`, in the order of `SIGNALS`."""
        return battery_signals(self.name, self.options, self.rated_mw, base_mva)

    def set_points(self) -> list[SetPoint]:
        """Return the set-points `bess.NAME.*` with the system's own limits, at the run's start."""
        start = float(self._schedule(np.zeros(1))[0])
        # This is at the rated voltage, since the true one would tell a controller the true SOC.
        efficiency = power_ratio(self._efficiency, start < 0)
        mw_per_ampere = 1e-6 * efficiency * self._battery.rated_voltage
        initial = {
            self._current_name: start / mw_per_ampere if self._follows_power else start,
            self._p_name: start if self._follows_power else start * mw_per_ampere,
            self._q_name: self.scheduled(self._q_name, 0.0),
        }
        return battery_set_points(self.name, self.options, self.rated_mw, initial)

    def scheduled(self, name: str, time: float) -> float:
        """Return the schedule's value of one of `set_points`, converted at the present state."""
        if name == self._q_name:
            return float(self._reactive_power(np.array([time]))[0])
        value = float(self._schedule(np.array([time]))[0])
        if self._follows_power == (name == self._p_name):
            return value
        if not self._follows_power:
            return self._limits.power(value, self._state)
        current = self._limits.current(value, self._state)
        return self.options.rated_current if math.isinf(current) else current

    def command(
        self, values: Mapping[str, float], time: float, into_step: float
    ) -> dict[str, float]:
        """Follow some of `set_points` from now on, and return what is possible of each now."""
        self._held.update(values)
        for name, value in values.items():
            if name == self._q_name:
                self.actuators.command(name, time, value, self.scheduled(name, time))
                continue
            if self._active is None and self._current:
                self._blocked_current = 0.0  # the schedule blocks a step before it is at the limit
            self._move_to(into_step)
            self.actuators.command(name, time, value, self.scheduled(name, time))
            self._active = name
            self._current = self._dispatch(time)
        if not self._has_supply:
            return dict.fromkeys(values, 0.0)
        p_mw = self.observe(time, into_step)[1].real
        return {name: self._reachable(name, value, p_mw) for name, value in values.items()}

    def release(self, names: Collection[str], time: float, into_step: float) -> None:
        """Return those of these set-points that it follows to the schedule."""
        for name in self._held.intersection(names):
            self._held.remove(name)
            if name != self._active:
                self.actuators.release(name, time, self.scheduled(name, time))
                continue
            self._move_to(into_step)
            self.actuators.release(name, time, self.scheduled(name, time))
            self._current = self._dispatch(time)

    def complete_step(self, time: float) -> None:
        """Finish the present step, and begin the one that starts at this time, in seconds."""
        self._move_to(self._step)
        state = self._state
        if self.options.process_noise:
            state += self._battery.noise(state, self._step) * self._random.standard_normal(3)
            state[0] = min(max(state[0], 0.0), 1.0)
        self._step_start = time
        self._state_time = 0.0
        self._current = self._dispatch(time)

    def set_supply(self, has_supply: bool, into_step: float) -> None:
        """Stop at once without a supply. With one, follow the schedule from the next step on."""
        self._has_supply = has_supply
        if not has_supply:
            self._move_to(into_step)
            self._current = 0.0

    def observe(self, time: float, into_step: float) -> tuple[list[float], complex]:
        """Return the values of `SIGNALS` from `soc` to `i_dc`, and the inverter's output in MVA.

        `time` counts from the run's start, and `into_step` from the step's, both in seconds.
        """
        options = self.options
        current = self._current if into_step < self._stop_time else 0.0
        v_dc = options.dc_voltage
        state = self._state_after(into_step) if into_step else self._state
        soc, v1, v2 = state.tolist()
        v = self._battery.open_circuit(soc)[0] - v1 - v2 - options.r0 * current
        link_watts = v * current * power_ratio(options.dc_efficiency, current < 0)
        p_mw = 1e-6 * link_watts * power_ratio(options.ac_efficiency, current < 0)
        q_mvar = self._reactive_output(time, p_mw) if self._has_supply else 0.0
        duty = 1 - v / v_dc
        i_dc = link_watts / v_dc
        return [soc, v1, v2, current, v_dc, v, duty, i_dc], complex(p_mw, q_mvar)

    def ac_values(self, inverter: complex, bus: complex, output: complex) -> list[float]:
        """Return the values of `SIGNALS` from `modulation` to `q`.

        The arguments are the inverter's voltage, the bus's voltage and the inverter's output, all
        in per unit.
        """
        e = self.options.ac_voltage * abs(inverter)
        modulation = e / self.options.dc_voltage
        ratio = bus / inverter if inverter else 1.0
        delta = math.atan2(ratio.imag, ratio.real)
        return [modulation, e, delta, output.real, output.imag]

    def _reactive_output(self, time: float, p_mw: float) -> float:
        scheduled = self.scheduled(self._q_name, time)
        if self._active is None and self._q_name not in self.actuators.moved:
            return scheduled
        q_mvar = self.actuators.value(self._q_name, time, scheduled)
        is_on_schedule = self._active is None and not self._held and q_mvar == scheduled
        return q_mvar if is_on_schedule else within_rating(q_mvar, p_mw, self._limits.mva)

    def _reachable(self, name: str, value: float, p_mw: float) -> float:
        """Return what is possible of a set-point, while the inverter gives this active power."""
        if name == self._q_name:
            return within_rating(value, p_mw, self._limits.mva)
        if name == self._current_name:
            return self._allowed(value)
        wanted = self._limits.current(value, self._state)
        allowed = self._allowed(wanted)
        return value if allowed == wanted else self._limits.power(allowed, self._state)

    def _state_after(self, seconds: float) -> Floats:
        """Return the state so long after the step's start. It is exact, as the current is held."""
        end = min(seconds, self._stop_time)
        decay, gain = self._battery.transition(end - self._state_time, self._current)
        state = decay * self._state + gain * self._current
        if seconds >= self._stop_time:
            state[0] = self._soc_limit(self._current)
            state *= self._battery.transition(seconds - end, 0.0)[0]
        return state

    def _move_to(self, into_step: float) -> None:
        """Take the state of this instant as the one from which a new current starts."""
        self._state = self._state_after(into_step)
        self._state_time = into_step
        if into_step >= self._stop_time:
            self._block(self._current, self._step_start + self._stop_time)
        self._stop_time = math.inf

    def _soc_limit(self, current: float) -> float:
        return self.options.soc_min if current > 0 else self.options.soc_max

    def _block(self, current: float, time: float) -> None:
        limit = self._soc_limit(current)
        self._note(time, f"The battery '{self.name}' stops at its SOC limit of {limit:g}.")
        self._blocked_current = current

    def _dispatch(self, time: float) -> float:
        """Return the current in amperes from this time on, at which `_state` holds."""
        if not self._has_supply:
            return 0.0
        current = self._commanded_current(time)
        if current is None:
            return self._scheduled_current(time)
        if current * self._blocked_current < 0:
            self._blocked_current = 0.0
        current = self._allowed(current)
        if current:
            soc_rate = self._battery.transition(1.0, current)[1][0] * current
            seconds_left = (self._soc_limit(current) - self._state[0]) / soc_rate
            self._stop_time = self._state_time + float(seconds_left)
        return current

    def _commanded_current(self, time: float) -> float | None:
        """Return the current that the set-point asks for after its ramp, or None on schedule."""
        if self._active is None:
            return None
        name = self._active
        scheduled = self.scheduled(name, time)
        value = self.actuators.value(name, time, scheduled)
        if name not in self._held and value == scheduled:
            self._active = None
            return None
        return self._limits.current(value, self._state) if name == self._p_name else value

    def _allowed(self, current: float) -> float:
        """Return what the battery can give of a set-point's current, in its present state."""
        is_at_limit = current * (self._state[0] - self._soc_limit(current)) <= 0
        if is_at_limit or current * self._blocked_current > 0:
            return 0.0
        return self._limits.allowed(current, self._state)

    def _scheduled_current(self, time: float) -> float:
        """Return the schedule's current in amperes, for the rest of the step."""
        current = float(self._schedule(np.array([time]))[0])
        if self._follows_power:
            p_mw = current
            current = self._limits.current(p_mw, self._state)
            if math.isinf(current):
                raise RunError(f"the battery '{self.name}' cannot give {p_mw:g} MW")

        # If it started again by itself, the SOC's noise would switch it on and off at the limit.
        if current * self._blocked_current > 0:
            return 0.0
        self._blocked_current = 0.0
        _, gain = self._battery.transition(self._step - self._state_time, current)
        # This current reaches the limit just as the step ends.
        current_to_limit = (self._soc_limit(current) - self._state[0]) / gain[0]
        if current and current_to_limit / current < 1:
            self._block(current, time)
            current = current_to_limit if current_to_limit / current > 0 else 0.0
        if self.options.r0 * current >= self._limits.internal_voltage(self._state):
            raise RunError(f"the battery '{self.name}' cannot give {current:g} A")
        return float(current)
