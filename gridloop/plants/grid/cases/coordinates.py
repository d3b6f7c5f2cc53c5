"""The positions of the buses, where a grid file has them.

A drawing does not affect the power flow, so a coordinate that is not valid counts as missing.
"""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.errors import InputError
from gridloop.plants.grid.cases.pandapower_tables import INVALID_VALUE, Tables
from gridloop.plants.grid.cases.psse_records import RawFile

Position = tuple[float, float]
"""x towards the east and y towards the north."""

_INVALID = (InputError, LookupError, *INVALID_VALUE)
_HIGHEST_LATITUDE = 85.0  # degrees
_LISTS_OF_A_SUBSTATION = 3  # its nodes, its switching devices and its terminals


def pandapower_positions(tables: Tables, names: Mapping[int, str]) -> dict[str, Position]:
    """Return the positions in `bus.geo` (version 3) or `bus_geodata` (version 2).

    `names` holds the name in the case of each bus index. Buses that are merged share a name.
    """
    found: dict[str, Position] = {}
    for index, x, y in _pandapower_points(tables):
        with suppress(*_INVALID):
            if math.isfinite(float(x) + float(y)):
                found.setdefault(names[index], (float(x), float(y)))
    return on_one_scale(found)


def _pandapower_points(tables: Tables) -> Iterator[tuple[int, Any, Any]]:
    for bus in tables.elements("bus"):
        with suppress(*_INVALID):
            geo = bus.row["geo"]  # GeoJSON: a point, or a line for a busbar
            points = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"]
            x, y, *_ = np.atleast_2d(np.array(points, dtype=float)).mean(axis=0)
            yield bus.number, x, y
    with suppress(*_INVALID):
        for point in tables.elements("bus_geodata"):
            yield point.number, point.row.get("x"), point.row.get("y")


def psse_positions(raw: RawFile) -> dict[str, Position]:
    """Return the position of each bus that is in a substation, which revision 34 introduced.

    A substation is a line `IS, NAME, LATI, LONG`, followed by three lists that each end with 0. The
    first holds its nodes, as `NI, NAME, I` with the bus I.
    """
    found: dict[str, Position] = {}
    position = (0.0, 0.0)
    lists_left = 0
    with suppress(InputError):
        for (line,) in raw.sections["substation"]:
            if line.text(0) == "0":
                lists_left = max(lists_left - 1, 0)
            elif lists_left == 0:
                position = (line.value(3), line.value(2))
                lists_left = _LISTS_OF_A_SUBSTATION
            elif lists_left == _LISTS_OF_A_SUBSTATION and any(position):
                found.setdefault(str(line.bus(2)), position)
    return on_one_scale(found, degrees=True)


def on_one_scale(positions: Mapping[str, Position], degrees: bool = False) -> dict[str, Position]:
    """Return the positions with one scale for both axes.

    Longitudes are multiplied by the cosine of the middle latitude. Unless `degrees` says so, the
    numbers count as degrees if they are in range, not all whole, and further from the equator than
    they extend.
    """
    stated = {bus: position for bus, position in positions.items() if any(position)}
    if len(set(stated.values())) < 2:  # which tell no scale
        return dict(positions)
    points = np.array(list(stated.values()))
    if np.abs(points.mean(axis=0)).max() > 2 * np.ptp(points, axis=0).max():
        positions = stated  # on a map, (0, 0) stands for an unknown place
    if not (degrees or _look_like_degrees(points)):
        return dict(positions)
    shrink = math.cos(math.radians(points[:, 1].min() + points[:, 1].max()) / 2)
    west = points[0, 0] - 180  # so that a grid across the date line stays together
    return {bus: (((x - west) % 360 + west) * shrink, y) for bus, (x, y) in stated.items()}


def _look_like_degrees(points: Floats) -> bool:
    longitudes, latitudes = np.abs(points).T
    in_range = longitudes.max() <= 180 and latitudes.max() <= _HIGHEST_LATITUDE
    is_drawn = (points == points.round()).all()
    return bool(in_range and not is_drawn and latitudes.min() > np.ptp(points[:, 1]))
