"""The name and the unit under which a figure of the summary is drawn."""

import math
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import NamedTuple

from gridloop.core.shown_units import unstated_group_unit


class Quantity(NamedTuple):
    """How a figure appears on an axis."""

    name: str
    unit: str = ""
    scale: float = 1.0
    """The factor from the summary's figure to `unit`."""

    def in_degrees(self) -> "Quantity":
        """Return an angle in degrees, and anything else as it is."""
        return Quantity(self.name, "degrees", 180 / math.pi) if self.unit == "rad" else self


_ERRORS = {"rmse": "RMSE", "mae": "MAE", "bias": "bias", "max": "largest error", "crps": "CRPS"}
_IN_UNIT_OF_SIGNAL = {
    **_ERRORS,
    **{f"raw.{key}": f"raw {name}" for key, name in _ERRORS.items()},
    **{f"residuals.{key}": f"residuals' {name}" for key, name in _ERRORS.items()},
}
_BY_SIGNAL = {
    "rmse_ratio": Quantity("RMSE / raw RMSE"),
    "signal_coverage": Quantity("coverage", "%", 100),
    "consistency.nees": Quantity("NEES"),
    "consistency.within_3_sigma": Quantity("share within 3\N{GREEK SMALL LETTER SIGMA}", "%", 100),
}
_GROUP_ERRORS = {"rmse": "RMSE", "raw_rmse": "raw RMSE", "crps": "CRPS"}
_TVE = {"tve.mean": "mean TVE", "tve.max": "largest TVE", "tve.raw_mean": "mean raw TVE"}
_OF_AN_OBJECTIVE = {
    "rms": Quantity("RMS deviation"),
    "worst_excursion": Quantity("worst excursion"),
    "lowest": Quantity("lowest value"),
    "highest": Quantity("highest value"),
    "time_outside": Quantity("time outside the band", "s"),
    "share_outside": Quantity("time outside the band", "%", 100),
    "settling_time": Quantity("settling time", "s"),
    "median_settling_time": Quantity("median settling time", "s"),
}
"""Those without a unit have the objective's."""
# The first pattern that matches a path gives its unit and scale.
_UNITS = (
    ("diagnostics.*", "", 1),
    ("host.*", "", 1),
    ("control.shares.*", "%", 100),
    ("control.compute.*", "ms", 1e3),
    ("control.effort.*", "pu", 1),
    ("coverage", "%", 100),
    ("tve.*", "%", 100),
    ("*_rate", "%", 100),
    ("model_errors.parameters.*", "%", 100),
    ("timing.deadline", "ms", 1e3),
    ("timing.*.*", "ms", 1e3),
    ("*delay.*", "s", 1),
    ("traffic.information_age.*", "s", 1),
    ("traffic.airtime", "s", 1),
    ("memory.*", "bytes", 1),
)


def quantity_of(path: str, units: Mapping[str, str]) -> Quantity:
    """Return how to show the figure at a dotted path, given the unit of each signal."""
    parent, _, last = path.rpartition(".")
    if path.startswith("control.objectives.") and last in _OF_AN_OBJECTIVE:
        name, unit, scale = _OF_AN_OBJECTIVE[last]
        objective, _, signal = parent.partition(".signals.")
        subject = signal or objective.rpartition(".")[2]
        return Quantity(f"{name}, {subject}", unit or units.get(objective, ""), scale)
    if (set_point := parent.removeprefix("control.effort.set_points.")) != parent:
        return Quantity(f"effort ({last}) of {set_point}", units.get(parent, ""))
    for prefix, name in _IN_UNIT_OF_SIGNAL.items():
        if (signal := path.removeprefix(f"{prefix}.")) != path:
            return Quantity(f"{name} of {signal}", units.get(signal, ""))
    for prefix, by_signal in _BY_SIGNAL.items():
        if (signal := path.removeprefix(f"{prefix}.")) != path:
            return by_signal._replace(name=f"{by_signal.name} of {signal}")
    group, _, figure = path.removeprefix("groups.").rpartition(".")
    if path.startswith("groups.") and figure in _GROUP_ERRORS:
        unit = units.get(f"group_units.{group}", unstated_group_unit(group) if units else "")
        return Quantity(f"{_GROUP_ERRORS[figure]} of {group}", unit)
    if path.startswith("groups.") and (quantity := _BY_SIGNAL.get(f"consistency.{figure}")):
        return quantity._replace(name=f"{quantity.name} of {group}")
    for pattern, unit, scale in _UNITS:
        if fnmatchcase(path, pattern):
            return Quantity(_TVE.get(path, path), unit, scale)
    return Quantity(path)
