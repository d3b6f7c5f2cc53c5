"""The description of a grid from which a report draws its network diagram."""

import math
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict

Coordinate = Annotated[float, BeforeValidator(lambda value: math.nan if value is None else value)]
"""A position along one axis. It is NaN if it is unknown, which JSON stores as null."""

Device = Literal["slack", "generator", "load", "battery", "pv", "converter"]
"""Something that stands at a bus."""


class _Part(BaseModel, frozen=True):
    model_config = ConfigDict(coerce_numbers_to_str=True)


class DiagramBus(_Part, frozen=True):
    """A bus of a network diagram."""

    name: str
    x: Coordinate = math.nan
    """Its position towards the east, in any unit. Without one, a layout places the bus."""
    y: Coordinate = math.nan
    """Its position towards the north, in the same unit."""
    kv: float | None = None
    """Its nominal voltage in kV, between lines if it is AC."""
    dc: bool = False
    """Whether it is a DC bus."""
    devices: list[Device] = []
    """What stands at it: any of `slack`, `generator`, `load`, `battery`, `pv` and `converter`."""
    places: list[str] = []
    """The beginnings of the names of its signals and of its devices' signals, without the dot that
    follows, such as `bus.7` and `gen.7`."""
    magnitudes: list[str] = []
    """The signals that are its voltage magnitude in per unit: one, or one for each phase."""
    angles: list[str] = []
    """The signals that are its voltage angle in radians, in the same order. A DC bus has none."""
    phasors: list[tuple[str, str]] = []
    """For a bus without such signals, those that are its voltage's real and imaginary part in per
    unit: one pair, or one for each phase."""
    nominal: float = 1.0
    """The value that these signals' magnitude has at the nominal voltage, if not in per unit."""


class DiagramBranch(_Part, frozen=True):
    """A branch of a network diagram."""

    name: str
    from_bus: str
    to_bus: str
    kind: Literal["line", "transformer", "converter", "dc"] = "line"
    """An AC line, a transformer, a converter between AC and DC, or a DC line."""
    normally_open: bool = False
    place: str = ""
    """The beginning of the names of its signals, without the dot that follows, such as
    `branch.4-5`. The signal `PLACE.status`, if there is one, is 1 while the branch is closed."""


class Diagram(_Part, frozen=True):
    """The buses and branches of a grid, and the signals that belong to each."""

    buses: list[DiagramBus]
    branches: list[DiagramBranch] = []
    geographic: bool = False
    """Whether the positions are the grid's own. If not, they come from a layout."""
    unobservable: dict[str, list[str]] = {}
    """For each estimator, the buses that a complete frame leaves unobservable on the normal
    topology. An estimator for which that is not known is absent."""
