"""A controller's set-points for the converters of the AC/DC microgrid."""

from collections.abc import Mapping
from typing import NamedTuple

from gridloop.core.arrays import Floats
from gridloop.core.control import SetPoint
from gridloop.plants.acdc.options import Converter
from gridloop.plants.acdc.set_points import SetPointLayout
from gridloop.plants.actuators import ActuatorLimits, Actuators
from gridloop.plants.inverters import within_rating

_V_DC_REACH = 0.05  # pu; how far a set-point may move a DC voltage from the converter's `v_dc`


class _Entry(NamedTuple):
    """The place of one key of a converter in the vector of set points."""

    position: int
    per_unit: float  # for each kW, kvar or per unit of voltage


class ConverterControl:
    """Puts the set-points `converter.ID.KEY` in the place of the schedule's values.

    Each method takes the schedule's vector, as `SetPointLayout` lays it out, and a time in seconds.
    Under `p-q` control, the active power has priority within the converter's rating.
    """

    def __init__(
        self,
        converters: Mapping[str, Converter],
        layout: SetPointLayout,
        schedule: Floats,
        limits: Mapping[str, ActuatorLimits],
    ) -> None:
        """`schedule` is that of the run's start, and `limits` the plant's option `actuators`."""
        self._entries: dict[str, _Entry] = {}
        self._ratings: dict[str, tuple[str, float]] = {}  # P's name and the kVA, by Q's name
        set_points = []
        for name, converter in converters.items():
            prefix = f"converter.{name}"
            holds_voltage = converter.control == "vdc-q"
            for key in ("v_dc" if holds_voltage else "p_kw", "q_kvar"):
                effect = layout.converter_effect(name, key)
                self._entries[f"{prefix}.{key}"] = _Entry(int(effect.argmax()), float(effect.max()))
                initial = self._read(f"{prefix}.{key}", schedule)
                set_points.append(_set_point(prefix, key, converter.kva, initial))
            if not holds_voltage:
                self._ratings[f"{prefix}.q_kvar"] = f"{prefix}.p_kw", converter.kva
        self.actuators = Actuators(set_points, limits)
        self.held: set[str] = set()
        """The set-points that were given, and not released since."""

    def command(
        self, values: Mapping[str, float], time: float, schedule: Floats
    ) -> dict[str, float]:
        """Follow these set-points, and return what is left of those that the rating limits."""
        self.held.update(values)
        for name, value in values.items():
            self.actuators.command(name, time, value, self._read(name, schedule))
        controlled = self.applied(time, schedule)
        limited = {name: self._limited(name, value, controlled) for name, value in values.items()}
        return {name: value for name, value in limited.items() if value != values[name]}

    def release(self, name: str, time: float, schedule: Floats) -> None:
        """Return a set-point to the schedule."""
        self.held.discard(name)
        self.actuators.release(name, time, self._read(name, schedule))

    def applied(self, time: float, schedule: Floats) -> Floats:
        """Return the vector that the converters follow from this time on."""
        if not self.actuators.moved:
            return schedule
        vector = schedule.copy()
        off_schedule = set(self.held)  # and those that are still ramping back
        for name in self.actuators.moved:
            scheduled = self._read(name, schedule)
            value = self.actuators.value(name, time, scheduled)
            self._write(name, value, vector)
            if value != scheduled:
                off_schedule.add(name)
        for q_name, (p_name, _) in self._ratings.items():
            if q_name in off_schedule or p_name in off_schedule:
                self._write(
                    q_name, self._limited(q_name, self._read(q_name, vector), vector), vector
                )
        return vector

    def _limited(self, name: str, value: float, vector: Floats) -> float:
        if name not in self._ratings:
            return value
        p_name, kva = self._ratings[name]
        return within_rating(value, self._read(p_name, vector), kva)

    def _read(self, name: str, vector: Floats) -> float:
        entry = self._entries[name]
        return float(vector[entry.position] / entry.per_unit)

    def _write(self, name: str, value: float, vector: Floats) -> None:
        entry = self._entries[name]
        vector[entry.position] = value * entry.per_unit


def _set_point(prefix: str, key: str, kva: float, initial: float) -> SetPoint:
    if key == "v_dc":
        return SetPoint(
            name=f"{prefix}.{key}",
            unit="pu",
            description="DC voltage that the converter holds",
            low=initial - _V_DC_REACH,
            high=initial + _V_DC_REACH,
            initial=initial,
        )
    unit, kind = ("kW", "Active") if key == "p_kw" else ("kvar", "Reactive")
    return SetPoint(
        name=f"{prefix}.{key}",
        unit=unit,
        description=f"{kind} power into the AC grid",
        low=-kva,
        high=kva,
        initial=initial,
        base=kva,
    )
