"""The description of a grid from which a report draws its network diagram."""

import math
from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator

Coordinate = Annotated[float, BeforeValidator(lambda value: math.nan if value is None else value)]
"""A position along one axis. It is NaN if it is unknown, which JSON stores as null."""

Device = Literal["slack", "generator", "load", "battery", "pv", "converter"]
"""Something that stands at a bus."""

BranchKind = Literal["line", "transformer", "converter", "dc"]


class _Part(BaseModel, frozen=True):
    model_config = ConfigDict(coerce_numbers_to_str=True, extra="forbid")


class DiagramBus(_Part, frozen=True):
    """A bus of a network diagram."""

    name: str
    """The name that the page shows, and by which branches refer to it."""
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
    """The name that the page shows."""
    from_bus: str
    """The name of the bus at one end."""
    to_bus: str
    """The name of the bus at the other end."""
    kind: BranchKind = "line"
    """An AC line, a transformer, a converter between AC and DC, or a DC line."""
    normally_open: bool = False
    """Whether it is open unless an event closes it, as a tie between feeders is."""
    place: str = ""
    """The beginning of the names of its signals, without the dot that follows, such as
    `branch.4-5`. The signal `PLACE.status`, if there is one, is 1 while the branch is closed."""


class Diagram(_Part, frozen=True):
    """The buses and branches of a grid, and the signals that belong to each."""

    buses: list[DiagramBus]
    """The buses. There is at least one."""
    branches: list[DiagramBranch] = []
    """The lines, transformers and converters."""
    geographic: bool = False
    """Whether the positions are the grid's own. If not, they come from a layout. A plant
    does not set it."""
    unobservable: dict[str, list[str]] = {}
    """For each estimator, the buses that a complete frame leaves unobservable on the normal
    topology. An estimator for which that is not known is absent. A plant does not set it."""

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        counts = Counter(bus.name for bus in self.buses)
        if not counts:
            raise ValueError("a diagram needs a bus")
        for name, count in counts.items():
            if count > 1:
                raise ValueError(f"{count} buses have the name '{name}'")
        for branch in self.branches:
            for end in (branch.from_bus, branch.to_bus):
                if end not in counts:
                    raise ValueError(f"the branch '{branch.name}' ends at '{end}', which is no bus")
        return self
