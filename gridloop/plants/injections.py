"""What a grid's loads and generators inject over time, in MVA."""

from collections.abc import Mapping

import numpy as np

from gridloop.core.arrays import Complexes
from gridloop.core.options import Options
from gridloop.models.network import Network
from gridloop.plants.base import Surroundings
from gridloop.plants.grid_events import bus_named
from gridloop.plants.load_noise import LoadNoise, LoadNoiseOptions
from gridloop.plants.profiles import Curve, Profile, curve_of


class Load(Options):
    """One bus's load, in place of the case's."""

    p_mw: Profile
    q_mvar: Profile | None = None
    """By default it keeps the case's power factor."""


class InjectionOptions(LoadNoiseOptions):
    load: Profile = 1.0
    """A factor on every load of the case that `loads` does not replace."""
    loads: dict[str, Load] = {}
    pv: dict[str, Profile] = {}
    """Further generation by bus, in MW at unity power factor."""


class Injections:
    def __init__(
        self,
        network: Network,
        loads: Mapping[str, complex],
        generation: Mapping[str, complex],
        options: InjectionOptions,
        step: float,
        surroundings: Surroundings,
    ) -> None:
        self._loads, self._generation = (
            np.array([table.get(bus, 0) for bus in network.buses], dtype=complex) for table in (loads, generation)
        )
        self.nominal: Complexes = self._generation - self._loads
        self.generating_buses = {*generation, *options.pv}
        active = {*self.generating_buses, *options.loads, *(bus for bus, load in loads.items() if load)}
        self.idle_buses = [bus for bus in network.buses if bus not in active]
        self.noise = LoadNoise(options, len(network.buses), step, surroundings.streams)
        self._factor = curve_of(("load",), options.load, surroundings)

        self._own_loads: list[tuple[int, complex, Curve]] = []
        for bus, own in options.loads.items():
            index = bus_named(network, bus, "loads", bus)
            usual, self._loads[index] = complex(self._loads[index]), 0
            direction = usual / usual.real if usual.real and own.q_mvar is None else 1
            self._own_loads.append((index, direction, curve_of(("loads", bus, "p_mw"), own.p_mw, surroundings)))
            if own.q_mvar is not None:
                self._own_loads.append((index, 1j, curve_of(("loads", bus, "q_mvar"), own.q_mvar, surroundings)))
        self._pv = [
            (bus_named(network, bus, "pv", bus), curve_of(("pv", bus), profile, surroundings))
            for bus, profile in options.pv.items()
        ]

    def at(self, time: float) -> Complexes:
        times = np.array([time])
        loads = self._loads * self._factor(times)[0]
        for index, direction, curve in self._own_loads:
            loads[index] += direction * curve(times)[0]
        injections: Complexes = self._generation - loads * self.noise.factors
        for index, curve in self._pv:
            injections[index] += curve(times)[0]
        return injections

    def add_load(self, bus: int, power: complex) -> None:
        self._generation[bus] -= power
