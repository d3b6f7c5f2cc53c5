"""The hybrid AC/DC microgrid of the AC/DC paper as a plant; see docs/reference/references.md.

The simulation is quasi-static. The powers and DC voltages s follow their set points r with a
first-order lag, and each observation solves the unbalanced AC/DC power flow for s:

    ds/dt = (r - s) / response_time

The set points are read from their profiles every 20 ms, and are constant in between. So the lag is
solved exactly, and the result does not depend on when the plant is observed. An event or a
controller's set-point changes r at its own instant.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.diagram import Diagram
from gridloop.core.errors import OptionError, RunError, suggest
from gridloop.core.options import validate
from gridloop.core.ticks import to_seconds, to_ticks
from gridloop.models.acdc.circuit import Circuit
from gridloop.models.diagrams.parameters import BusesWith, acdc_diagram
from gridloop.plants.acdc.converter_control import ConverterControl
from gridloop.plants.acdc.grid_data import grid_data
from gridloop.plants.acdc.options import AcDcOptions, Converter, ConverterStep, LoadStep, PhaseLoad
from gridloop.plants.acdc.power_flow import AcDcPowerFlow, Flow
from gridloop.plants.acdc.set_points import SetPointLayout
from gridloop.plants.acdc.signals import acdc_signals
from gridloop.plants.base import Event, Plant, Surroundings
from gridloop.plants.bundled import bundled_data, rows_of
from gridloop.plants.grid.events import zero_injection_warning
from gridloop.plants.inputs.load_noise import LoadNoise
from gridloop.plants.inputs.profiles import Curve, Profile, curve_of

_STEP = to_ticks(0.02)  # the set points are read this often


class AcDcGrid(Plant):
    """The unbalanced three-phase CIGRE microgrid and a DC grid, joined by four lossy converters."""

    Options = AcDcOptions
    actions: ClassVar = {"load": LoadStep, "converter": ConverterStep}
    model_kind = "acdc"

    def __init__(self, options: AcDcOptions, surroundings: Surroundings) -> None:
        self._surroundings = surroundings
        self._response_time = options.response_time
        case = bundled_data("acdc")
        self._converters = _all_converters(case, options)
        loaded = {*case["loads"], *case["pv"], *options.loads}
        self._data = grid_data(case, self._converters, loaded)
        self._buses_with: BusesWith = {"pv": case["pv"], "load": [*case["loads"], *options.loads]}
        self._circuit = Circuit(self._data)
        self.signals = acdc_signals(self._circuit, self._data)
        self._power_flow = self._build_power_flow(options.slack_grounded)

        # The set points are a constant vector, plus each profile's value times its effect.
        self._layout = SetPointLayout(self._circuit, self._data)
        self._constant = np.zeros(self._layout.size)
        self._profiles: list[tuple[Floats, Curve]] = []
        self._add_loads(case, options)
        self._add_pv(case, options.pv_kw)
        self._add_converters()
        self._load_noise = LoadNoise(
            options, self._layout.load_count, to_seconds(_STEP), surroundings.streams
        )

        self._tick = 0
        self._state_tick = 0  # the instant of `_state`, at which the set points last changed
        self._schedule = self._read_schedule()
        self._control = ConverterControl(
            self._converters, self._layout, self._schedule, options.actuators
        )
        self.set_points = self._control.actuators.set_points
        self._set_points = self._schedule  # r, which a controller may move off the schedule
        self._state = self._set_points
        self._power_flow.start = self._solve(self._state)

    def model_parameters(self) -> dict[str, Any]:
        return self._data.model_dump()

    def network_diagram(self) -> Diagram:
        return acdc_diagram(self._data, self._buses_with)

    def advance(self, tick: int) -> None:
        next_reading = (self._state_tick // _STEP + 1) * _STEP
        for instant in range(next_reading, tick + 1, _STEP):
            self._move_state_to(instant)
            self._load_noise.step()
            self._follow(self._read_schedule())
        self._tick = tick

    def observe(self) -> Floats:
        """Solve the power flow, and return the circuit's signals and the modulation indices."""
        circuit = self._circuit
        flow = self._solve(self._state_at(self._tick))
        impedance = circuit.converters.impedance(flow.currents)
        inner_voltages = flow.ac[circuit.ac_buses] + impedance * flow.currents
        modulation = inner_voltages / flow.dc[circuit.dc_buses, None]
        voltages = np.concatenate([flow.ac.real.ravel(), flow.ac.imag.ravel(), flow.dc])
        return np.concatenate([circuit.matrix @ voltages, modulation.view(float).ravel()])

    def check(self, event: Event) -> None:
        """Refuse an impossible event, and warn of a load step at a zero-injection bus."""
        self._change_by(event)
        zero_injection = self._data.ac.zero_injection + self._data.dc.zero_injection
        if isinstance(event, LoadStep) and event.element in zero_injection:
            self._surroundings.warn(zero_injection_warning(event.element, "p_kw"))

    def apply(self, event: Event) -> None:
        self._move_state_to(self._tick)
        change = self._change_by(event)
        self._constant += change
        self._follow(self._schedule + change)
        if isinstance(event, ConverterStep):
            for key in ("p_kw", "q_kvar", "v_dc"):
                name = f"converter.{event.element}.{key}"
                if getattr(event, key) and name in self._control.held:
                    text = f"The step in {name} changes only its schedule, as a controller sets it."
                    self._surroundings.note(event.at, text)

    def command(self, values: Mapping[str, float]) -> dict[str, float]:
        self._move_state_to(self._tick)
        limited = self._control.command(values, to_seconds(self._tick), self._schedule)
        self._follow(self._schedule)
        return limited

    def release(self, names: Sequence[str]) -> None:
        self._move_state_to(self._tick)
        for name in names:
            self._control.release(name, to_seconds(self._tick), self._schedule)
        self._follow(self._schedule)

    def _follow(self, schedule: Floats) -> None:
        """Take r from this schedule and the controller's set-points, at `_state_tick`."""
        self._schedule = schedule
        self._set_points = self._control.applied(to_seconds(self._state_tick), schedule)

    def _solve(self, state: Floats) -> Flow:
        try:
            return self._power_flow.solve(self._layout.targets(state))
        except RunError as error:
            raise self._control.actuators.explained(error) from None

    def _state_at(self, tick: int) -> Floats:
        """Return s at an instant up to which the set points stay as they are."""
        elapsed = to_seconds(tick - self._state_tick)
        if self._response_time:
            remaining = math.exp(-elapsed / self._response_time)
        else:
            remaining = 1.0 if elapsed == 0 else 0.0
        return self._set_points + remaining * (self._state - self._set_points)

    def _move_state_to(self, tick: int) -> None:
        self._state = self._state_at(tick)
        self._state_tick = tick

    def _read_schedule(self) -> Floats:
        times = np.array([to_seconds(self._state_tick)])
        varying = sum(effect * curve(times)[0] for effect, curve in self._profiles)
        set_points: Floats = self._constant + varying
        set_points[: self._layout.load_count] *= self._load_noise.factors
        return set_points

    def _build_power_flow(self, slack_grounded: bool) -> AcDcPowerFlow:
        converters = self._converters.values()
        holding = np.array([vsc.control == "vdc-q" for vsc in converters])
        admittances = np.array(
            [[complex(*vsc.zero_sequence), complex(*vsc.negative_sequence)] for vsc in converters]
        )
        return AcDcPowerFlow(self._circuit, holding, admittances, slack_grounded)

    def _add_set_point(self, effect: Floats, profile: Profile, key: tuple[str, ...]) -> None:
        """Add the option at `key`, which is a constant or varies in time."""
        if isinstance(profile, float):
            self._constant += effect * profile
        else:
            self._profiles.append((effect, curve_of(key, profile, self._surroundings)))

    def _add_loads(self, case: dict[str, Any], options: AcDcOptions) -> None:
        for bus in case["loads"] | options.loads:
            bundled = validate(PhaseLoad, case["loads"].get(bus, {}))
            given = options.loads.get(bus, PhaseLoad())
            for key in ("p_kw", "q_kvar"):
                profiles = getattr(given, key) or getattr(bundled, key) or []
                effects = self._layout.load_effects(bus, key, len(profiles), ("loads", bus))
                for phase, profile in enumerate(profiles):
                    suffix = (str(phase),) if len(profiles) > 1 else ()
                    self._add_set_point(effects[phase], profile, ("loads", bus, key, *suffix))

    def _add_pv(self, case: dict[str, Any], profile: Profile) -> None:
        as_loads = [
            share * self._layout.load_effects(bus, "p_kw", 1, ())[0]
            for bus, share in case["pv"].items()
        ]
        self._add_set_point(-np.sum(as_loads, axis=0), profile, ("pv_kw",))

    def _add_converters(self) -> None:
        for name, converter in self._converters.items():
            for key in ("p_kw", "q_kvar", "v_dc"):
                effect = self._layout.converter_effect(name, key)
                self._add_set_point(effect, getattr(converter, key), ("converters", name, key))

    def _change_by(self, event: Event) -> Floats:
        """Return what an event adds to the set points, or raise `OptionError`."""
        change = np.zeros(self._layout.size)
        if isinstance(event, LoadStep):
            steps = {"p_kw": event.p_kw}
            if any(event.q_kvar):  # a DC bus would refuse even the default of zero
                steps["q_kvar"] = event.q_kvar
            for key, values in steps.items():
                effects = self._layout.load_effects(event.element, key, len(values), ("element",))
                change += values @ effects
        elif isinstance(event, ConverterStep):
            self._check_converter_step(event)
            for key in ("p_kw", "q_kvar", "v_dc"):
                change += getattr(event, key) * self._layout.converter_effect(event.element, key)
        return change

    def _check_converter_step(self, event: ConverterStep) -> None:
        if event.element not in self._converters:
            raise OptionError(
                ("element",), f"there is no such converter. {suggest('', self._converters)}"
            )
        control = self._converters[event.element].control
        unused_key = "p_kw" if control == "vdc-q" else "v_dc"
        if getattr(event, unused_key):
            raise OptionError(
                (unused_key,),
                f"this converter's control is {control}, which has no set point for "
                f"`{unused_key}`. Change plant.converters.{event.element}.control",
            )


def _all_converters(case: dict[str, Any], options: AcDcOptions) -> dict[str, Converter]:
    """Return the settings of every converter of the case, with defaults where none are given."""
    names = [row["name"] for row in rows_of(case, "converters")]
    for name in options.converters:
        if name not in names:
            raise OptionError(
                ("converters", name), f"there is no such converter. {suggest(name, names)}"
            )
    converters = {name: options.converters.get(name, Converter()) for name in names}
    if all(converter.control != "vdc-q" for converter in converters.values()):
        raise OptionError(
            ("converters",), 'at least one must hold the DC voltage, with control = "vdc-q"'
        )
    return converters
