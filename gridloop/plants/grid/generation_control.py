"""The set-points of a steady grid's PV inverters and voltage-holding generators.

An inverter with the rating S, the available power P_av and the set-points P_lim and Q_set gives

    P = min(P_av, P_lim)
    Q = Q_set, within +-sqrt(S^2 - P^2)

so its active power has priority. All are in MW, Mvar and MVA.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from gridloop.core.arrays import Mask
from gridloop.core.control import SetPoint
from gridloop.core.errors import OptionError, suggest
from gridloop.plants.actuators import Actuators
from gridloop.plants.grid.cases.case import Case
from gridloop.plants.grid.injections import BusSchedule, Injections
from gridloop.plants.inverters import within_rating

_OVERSIZE = 1.1  # an inverter's rating over its largest power, unless the rating is stated
_VREF_LOW = 0.9  # pu
_VREF_HIGH = 1.1  # pu


class _Inverter(NamedTuple):
    """All the generation of one bus that does not hold a voltage."""

    bus: int
    mva: float
    beside_generator: bool
    """Whether a generator holds the bus's voltage, and so would cancel any reactive power."""
    limit_name: str
    q_name: str


class GenerationControl:
    """Changes the schedule of a power flow by the set-points `pv.BUS.*` and `gen.BUS.vref`."""

    def __init__(self, case: Case, injections: Injections, pv_mva: Mapping[str, float]) -> None:
        """`pv_mva` holds the stated ratings of inverters, by bus."""
        self._injections = injections
        self._bus_index = {bus: index for index, bus in enumerate(case.network.buses)}
        self._inverters = {
            bus: _Inverter(
                bus=self._bus_index[bus],
                mva=mva,
                beside_generator=bus in case.setpoints,
                limit_name=f"pv.{bus}.limit_mw",
                q_name=f"pv.{bus}.q_mvar",
            )
            for bus, mva in _inverter_ratings(case, injections, pv_mva).items()
        }
        self._inverter_of = {
            name: inverter
            for inverter in self._inverters.values()
            for name in (inverter.limit_name, inverter.q_name)
        }
        self._generator_buses = {f"gen.{bus}.vref": self._bus_index[bus] for bus in case.setpoints}

    def __contains__(self, name: str) -> bool:
        return name in self._inverter_of or name in self._generator_buses

    def set_points(self) -> Iterator[SetPoint]:
        """Yield the set-points with the devices' own limits."""
        start = self._injections.at(0.0)
        for bus, inverter in self._inverters.items():
            yield SetPoint(
                name=inverter.limit_name,
                unit="MW",
                description=f"Most active power of the PV at bus {bus}",
                low=0.0,
                high=inverter.mva,
                initial=inverter.mva,
                base=inverter.mva,
            )
            if not inverter.beside_generator:
                yield SetPoint(
                    name=inverter.q_name,
                    unit="Mvar",
                    description=f"Reactive power that the PV at bus {bus} injects",
                    low=-inverter.mva,
                    high=inverter.mva,
                    initial=self.scheduled(inverter.q_name, start),
                    base=inverter.mva,
                )
        for name in self._generator_buses:
            initial = self.scheduled(name, start)
            yield SetPoint(
                name=name,
                unit="pu",
                description="Voltage that the generator holds",
                low=min(_VREF_LOW, initial),
                high=max(_VREF_HIGH, initial),
                initial=initial,
            )

    def scheduled(self, name: str, schedule: BusSchedule) -> float:
        """Return a set-point's value in a schedule that `apply` has not changed."""
        if name in self._generator_buses:
            return float(schedule.setpoints[self._generator_buses[name]])
        inverter = self._inverter_of[name]
        if name == inverter.limit_name:
            return inverter.mva
        return float(schedule.generation[inverter.bus].imag)

    def apply(self, actuators: Actuators, time: float, schedule: BusSchedule) -> None:
        """Change the schedule of this time, in place, to what the devices give under control."""
        moved = actuators.moved
        for inverter in {self._inverter_of[name] for name in moved if name in self._inverter_of}:
            scheduled = complex(schedule.generation[inverter.bus])
            p_mw = self._active_power(inverter, actuators, time, scheduled.real)
            q_mvar = actuators.value(inverter.q_name, time, scheduled.imag)
            if q_mvar != scheduled.imag:
                q_mvar = within_rating(q_mvar, p_mw, inverter.mva)
            schedule.generation[inverter.bus] = complex(p_mw, q_mvar)
        for name in moved:
            if name in self._generator_buses:
                voltage = actuators.value(name, time, self.scheduled(name, schedule))
                schedule.setpoints[self._generator_buses[name]] = voltage

    def reachable(self, name: str, value: float, controlled: BusSchedule, supplied: Mask) -> float:
        """Return what is possible of a set-point. `controlled` is a schedule after `apply`."""
        inverter = self._inverter_of.get(name)
        if inverter is None or name == inverter.limit_name:
            return value
        if not supplied[inverter.bus]:
            return 0.0
        return within_rating(value, controlled.generation[inverter.bus].real, inverter.mva)

    def _active_power(
        self, inverter: _Inverter, actuators: Actuators, time: float, scheduled: float
    ) -> float:
        """Return the whole generation of the inverter's bus in MW, from its scheduled value."""
        limit = actuators.value(inverter.limit_name, time, inverter.mva)
        if limit >= inverter.mva:
            return scheduled
        if not inverter.beside_generator:
            return min(scheduled, limit)
        return scheduled - max(self._injections.pv_mw(inverter.bus, time) - limit, 0.0)


def _inverter_ratings(
    case: Case, injections: Injections, stated: Mapping[str, float]
) -> dict[str, float]:
    """Return the rating in MVA of each bus's inverter, in the order of the buses."""
    ratings = {}
    for bus in _buses_with_inverters(case, injections):
        peak = max(injections.pv_peaks.get(bus, 0.0), 0.0)
        rating = _OVERSIZE * peak
        if bus not in case.setpoints:
            power = complex(case.generation.get(bus, 0))
            profile = injections.ranges.get(("generators", bus, "p_mw"))
            output = math.hypot(profile.largest if profile else power.real, power.imag)
            installed = case.generation_ratings.get(bus, 0.0)
            peak += output
            rating += installed if installed > output else _OVERSIZE * output
        if stated.get(bus, math.inf) < peak:
            raise OptionError(("pv_mva", bus), f"should be at least the PV's peak, {peak:g} MVA")
        ratings[bus] = stated.get(bus, rating)
    for bus in stated:
        if bus not in ratings:
            hint = suggest(bus, ratings) if ratings else "Add some with `pv_mw`."
            raise OptionError(("pv_mva", bus), f"that bus has no PV, or is a slack. {hint}")
    return {bus: rating for bus, rating in ratings.items() if rating > 0}


def _buses_with_inverters(case: Case, injections: Injections) -> Sequence[str]:
    """Return the buses with `pv_mw`, or with generation that holds no voltage, but no slack."""
    static = {
        bus
        for bus, power in case.generation.items()
        if bus not in case.setpoints and power.real >= 0
    }
    return [
        bus
        for bus in case.network.buses
        if (bus in static or bus in injections.pv_peaks) and bus not in case.network.references
    ]
