"""What a grid's loads and generators inject over time, in MW + j Mvar.

At each bus,

    demand     = (load_factor(t) * the case's load, or the scenario's own load) * noise + load steps
    generation = the case's generation, or the scenario's own, + PV(t)
"""

import math
from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Complexes, Floats
from gridloop.core.errors import OptionError, suggest
from gridloop.core.options import Options
from gridloop.models.grid.admittance import Network
from gridloop.plants.base import Surroundings
from gridloop.plants.grid.cases.case import Case
from gridloop.plants.grid.events import bus_named
from gridloop.plants.inputs.load_noise import LoadNoise, LoadNoiseOptions
from gridloop.plants.inputs.profiles import Curve, Profile, Solar, curve_of
from gridloop.plants.inputs.ranges import Range, expected_range

_LOWEST_SETPOINT = 0.1  # pu


class Load(Options):
    """The load of one bus, which replaces the case's."""

    p_mw: Profile
    """The active power, in MW."""
    q_mvar: Profile | None = None
    """The reactive power, in Mvar. If it is not given, the load keeps the case's power factor."""


class Generator(Options):
    """The settings of one bus's generator, which replace the case's."""

    p_mw: Profile | None = None
    """The active power, in MW. It cannot be set at a slack bus."""
    vm: Profile | None = None
    """The voltage magnitude that it holds, in per unit."""


class InjectionOptions(LoadNoiseOptions):
    """The options that make a case's loads and generation vary."""

    load_factor: Profile = 1.0
    """A factor on every load of the case that `loads` does not replace."""
    loads: dict[str, Load] = {}
    """Loads that replace the case's, by bus."""
    pv_mw: dict[str, Profile] = {}
    """Additional generation by bus, in MW at unity power factor."""
    generators: dict[str, Generator] = {}
    """Settings that replace those of the case's generators, by bus."""


class BusSchedule(NamedTuple):
    """The inputs of a power flow. Each array has an entry for each bus."""

    generation: Complexes  # MVA
    demand: Complexes  # MVA
    setpoints: Floats  # pu; 1 where nothing holds the voltage


class _LoadCurve(NamedTuple):
    """A part of a bus's load, which is `direction` times the curve's value."""

    bus: int
    direction: complex  # 1 for P, j for Q, or 1 + j Q / P to keep a power factor
    curve: Curve


class Injections:
    """The loads, generation and voltage set points of a case, as a scenario varies them."""

    def __init__(
        self,
        network: Network,
        case: Case,
        options: InjectionOptions,
        step: float,
        surroundings: Surroundings,
    ) -> None:
        """Check the options against the case. `step` is the period of the noise, in seconds."""
        buses = network.buses
        self._loads = np.array([case.loads.get(bus, 0) for bus in buses], dtype=complex)
        self._generation = np.array([case.generation.get(bus, 0) for bus in buses], dtype=complex)
        self._load_steps = np.zeros_like(self._loads)
        self.nominal = BusSchedule(
            generation=self._generation.copy(),
            demand=self._loads.copy(),
            setpoints=np.array([case.setpoints.get(bus, 1.0) for bus in buses]),
        )
        """The case's own operating point, without the scenario's changes."""

        self.generating_buses = {*case.generation, *options.pv_mw}
        loaded_buses = {bus for bus, load in case.loads.items() if load}
        active_buses = {*self.generating_buses, *options.loads, *loaded_buses}
        self.idle_buses = [bus for bus in buses if bus not in active_buses]
        """The buses with neither load nor generation."""

        self.noise = LoadNoise(options, len(buses), step, surroundings.streams)
        self._load_factor = curve_of(("load_factor",), options.load_factor, surroundings)
        constant_factor = options.load_factor if isinstance(options.load_factor, float) else 1.0
        self.usual_loads = {bus: constant_factor * load for bus, load in case.loads.items()}
        """The loads that an operator would forecast: the case's, with the constant changes only."""

        self.ranges: dict[tuple[str, ...], Range] = {}
        """What an operator expects of each profile of a bus, by its key, as ("pv_mw", "18")."""
        self._surroundings = surroundings
        self._load_ranges: dict[str, list[tuple[complex, Range]]] = {}  # each with its direction
        self._load_curves: list[_LoadCurve] = []
        for bus, load in options.loads.items():
            self._replace_load(bus, bus_named(network, bus, "loads", bus), load)

        # Each of these holds pairs of a bus's index and a curve.
        self._generation_curves: list[tuple[int, Curve]] = []
        self._setpoint_curves: list[tuple[int, Curve]] = []
        for bus, profile in options.pv_mw.items():
            index = bus_named(network, bus, "pv_mw", bus)
            self._generation_curves.append((index, self._curve(("pv_mw", bus), profile)))
        self._pv_curves = dict(self._generation_curves)
        self.pv_peaks = {
            bus: profile.peak if isinstance(profile, Solar) else self.ranges["pv_mw", bus].high
            for bus, profile in options.pv_mw.items()
        }
        """The size of each bus's `pv_mw`, in MW. A solar profile has it even in a run by night."""
        for bus, generator in options.generators.items():
            index = bus_named(network, bus, "generators", bus)
            self._replace_generator(bus, index, generator, case)

    def at(self, time: float) -> BusSchedule:
        """Return each bus's generation, demand and set point at this time, in new arrays."""
        times = np.array([time])
        loads = self._loads * self._load_factor(times)[0]
        for index, direction, curve in self._load_curves:
            loads[index] += direction * curve(times)[0]
        generation = self._generation.copy()
        for index, curve in self._generation_curves:
            generation[index] += curve(times)[0]
        setpoints = self.nominal.setpoints.copy()
        for index, curve in self._setpoint_curves:
            setpoints[index] = curve(times)[0]
        demand = loads * self.noise.factors + self._load_steps
        return BusSchedule(generation, demand, setpoints)

    def pv_mw(self, bus: int, time: float) -> float:
        """Return the option `pv_mw` at this time, for the bus of this index."""
        return float(self._pv_curves[bus](np.array([time]))[0])

    def add_load(self, bus: int, power: complex) -> None:
        """Add a constant load in MVA, without noise, at the bus of this index."""
        self._load_steps[bus] += power

    def expected_load(self, bus: str) -> tuple[complex, float]:
        """Return the middle of a bus's expected load, and how far it varies from that, in MVA."""
        if bus not in self._load_ranges:
            return self.usual_loads.get(bus, 0j), 0.0
        parts = self._load_ranges[bus]
        middle = sum((direction * part.middle for direction, part in parts), 0j)
        return middle, math.hypot(*(abs(direction) * part.spread for direction, part in parts))

    def _curve(
        self, key: tuple[str, ...], profile: Profile, lowest: float = -np.inf, idle: float = 0.0
    ) -> Curve:
        """Return a profile's function of time, and note its range."""
        curve = curve_of(key, profile, self._surroundings, lowest)
        self.ranges[key] = expected_range(profile, curve, self._surroundings.duration, idle)
        return curve

    def _replace_load(self, bus: str, index: int, load: Load) -> None:
        original = complex(self._loads[index])
        self._loads[index] = 0
        keeps_power_factor = original.real and load.q_mvar is None
        direction = original / original.real if keeps_power_factor else 1
        active = self._curve(("loads", bus, "p_mw"), load.p_mw)
        self._load_ranges[bus] = [(direction, self.ranges["loads", bus, "p_mw"])]
        self._load_curves.append(_LoadCurve(bus=index, direction=direction, curve=active))
        if load.q_mvar is not None:
            reactive = self._curve(("loads", bus, "q_mvar"), load.q_mvar)
            self._load_ranges[bus].append((1j, self.ranges["loads", bus, "q_mvar"]))
            self._load_curves.append(_LoadCurve(bus=index, direction=1j, curve=reactive))

        q_mvar = load.q_mvar or 0.0
        if isinstance(load.p_mw, float) and isinstance(q_mvar, float):
            self.usual_loads[bus] = direction * load.p_mw + 1j * q_mvar

    def _replace_generator(self, bus: str, index: int, generator: Generator, case: Case) -> None:
        if generator.p_mw is not None:
            key = ("generators", bus, "p_mw")
            if bus not in case.generation or bus in case.network.references:
                raise OptionError(key, "that bus has no generator, or is a slack")
            self._generation.real[index] = 0
            self._generation_curves.append((index, self._curve(key, generator.p_mw)))
        if generator.vm is not None:
            key = ("generators", bus, "vm")
            if bus not in case.setpoints:
                raise OptionError(
                    key, f"no generator controls that bus's voltage. {suggest('', case.setpoints)}"
                )
            curve = self._curve(key, generator.vm, lowest=_LOWEST_SETPOINT, idle=1.0)
            self._setpoint_curves.append((index, curve))
