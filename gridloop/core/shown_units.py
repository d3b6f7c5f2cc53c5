"""The unit of a group of signals, and how any unit is written for people."""

from collections.abc import Iterable

from gridloop.core.signals import Signal

_PURE_NUMBER = "1"
_OF_BUILT_IN_GROUPS = {"va": "rad", "delta": "rad", "soc": _PURE_NUMBER}


def shown_unit(unit: str) -> str:
    """Return a unit as it is printed. A pure number, which is stored as `1`, has none."""
    return "" if unit == _PURE_NUMBER else unit


def labelled(name: str, unit: str) -> str:
    """Return `name (unit)`, or only the name of a pure number."""
    return f"{name} ({unit})" if shown_unit(unit) else name


def pooled_unit(signals: Iterable[Signal]) -> str:
    """Return the unit of these signals' errors, once each is divided by its base.

    A base of 1 changes nothing, so signals that all have it keep their common unit.
    """
    units = {signal.unit if signal.base == 1 else "pu" for signal in signals}
    return units.pop() if len(units) == 1 else "pu"


def unstated_group_unit(group: str) -> str:
    """Return the unit of a group in a summary that has no `group_units`, as those of 0.1 do not."""
    return _OF_BUILT_IN_GROUPS.get(group, "pu")
