"""A scenario that has been checked, and from which a run builds its parts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from gridloop.c.build import Build
from gridloop.core.control import CONTROL, SetPoint
from gridloop.core.diagram import Diagram
from gridloop.core.options import Options, within
from gridloop.core.randomness import Streams
from gridloop.core.rows import Rows
from gridloop.core.signals import Channel, Signal, matching
from gridloop.models.base import Model, ModelDescription, describe_model
from gridloop.network.link import Link
from gridloop.network.protocol import Protocol
from gridloop.plants.base import Event, Plant, Surroundings
from gridloop.plants.optional import closing_on_failure
from gridloop.results.storage.manifest import ControlTiming, FrameTiming, ObjectiveRecord
from gridloop.scenarios.classes.given import GivenClass
from gridloop.scenarios.document import Document, Table
from gridloop.scenarios.schema import Bounds, ClockName, Mismatch
from gridloop.scenarios.user_code import UserCode
from gridloop.scenarios.values import CLASS_PREFIX
from gridloop.sensors.base import Sensor, SensorOptions
from gridloop.sensors.faults import Fault

Built = TypeVar("Built")
Keys = TypeVar("Keys", bound=Options)


@dataclass(frozen=True)
class Part(Generic[Built, Keys]):
    """A table with a `kind`: the class of that kind, and its validated options."""

    kind: str
    cls: type[Built]
    options: Keys

    @property
    def is_in_memory(self) -> bool:
        """Whether it was given as a class that no other process can find."""
        return self.kind.startswith(CLASS_PREFIX)

    def table(self) -> Table:
        """Return the table as a file would hold it, with every default filled in."""
        return {"kind": self.kind, **self.options.model_dump(mode="json", exclude_none=True)}


PlantPart = Part[Plant, Options]
ModelPart = Part[Model, Options]
SensorPart = Part[Sensor, SensorOptions]
LinkPart = Part[Link, Options]
FaultPart = Part[Fault, Fault]  # a fault is its own options


@dataclass(frozen=True, kw_only=True)
class ControlEntry:
    """The `[control]` table, with its defaults filled in."""

    name: str = CONTROL
    kind: str
    options: Mapping[str, Any]
    requires: Sequence[str]
    code: UserCode | None
    given: GivenClass | None
    estimator: str
    ideal: bool
    timing: ControlTiming
    runs_apart: bool
    """Whether it runs on the testbed: because it gets the truth, or a device's estimates."""
    shares_program: bool = False
    """Whether it is in its estimator's file of C or C++, and shares that program's variables."""


@dataclass(frozen=True)
class EstimatorEntry:
    """One `[estimators.NAME]` table, with its defaults filled in."""

    name: str
    kind: str
    options: Mapping[str, Any]
    sensors: Sequence[str]
    target: str
    timing: FrameTiming
    requires: Sequence[str]
    code: UserCode | None
    """The user's file of Python, C or C++, or the source of a class."""
    follows_rows: bool = False
    """Whether each row of a recording makes a frame. `timing.rate` is then the usual rate."""
    given: GivenClass | None = None
    """The class, if the kind is one. `kind` is then `class:NAME`."""
    control: ControlEntry | None = None
    """The controller that acts on its frames."""
    description: str = ""
    """One line that says what it is."""
    stated_description: str | None = None
    """The `description` of its table. It is in `options` too if it may be an option."""
    own: bool = False
    """Whether it is the user's own, which reports show first."""

    @property
    def builds(self) -> list[Build]:
        """The tables `build` of those `programs` that are in C or C++."""
        return [each.code.build for each in self.programs if each.code and each.code.build]

    @property
    def programs(self) -> "list[ProgramEntry]":
        """What runs on its target: the estimator itself, and any controller beside it."""
        return [self, self.control] if self.control and not self.control.runs_apart else [self]


ProgramEntry = EstimatorEntry | ControlEntry
"""A table that names code for a target. Both have a name, kind, options, requires and code."""


@dataclass(frozen=True)
class Scenario:
    """A checked scenario: what `gridloop.load` returns and `gridloop.run` takes."""

    name: str
    """The name that reports show."""
    description: str
    """The text below that name."""
    duration: float
    """The length of the run, in seconds."""
    warmup: float
    """The time before which steps are not scored, in seconds."""
    seed: int
    """The seed of every random stream of the testbed."""
    clock: ClockName
    """`"lockstep"` or `"realtime"`."""
    direct: bool | None = field(repr=False)
    plant: PlantPart = field(repr=False)
    model: ModelPart = field(repr=False)
    events: Sequence[Event] = field(repr=False)
    sensors: Mapping[str, SensorPart] = field(repr=False)
    links: Mapping[str, LinkPart] = field(repr=False)
    faults: Sequence[FaultPart] = field(repr=False)
    estimators: Mapping[str, EstimatorEntry] = field(repr=False)
    """The enabled estimators, by name."""
    expect: Mapping[str, Bounds] = field(repr=False)
    plant_signals: Sequence[Signal] = field(repr=False)
    """Every signal of the plant."""
    signals: Sequence[Signal] = field(repr=False)
    """The signals whose truth is recorded."""
    channels: Sequence[Channel] = field(repr=False)
    """The channels of all sensors."""
    protocols: Mapping[str, Protocol] = field(repr=False)
    warnings: Sequence[str] = field(repr=False)
    """Likely mistakes that do not prevent a run."""
    document: Document = field(repr=False)
    mismatch: Mismatch = field(default_factory=Mismatch, repr=False)
    tolerances: Mapping[str, float] = field(default_factory=dict, repr=False)
    """The relative sigma of each parameter that `mismatch` selects. Estimators are told these."""
    objectives: Mapping[str, ObjectiveRecord] = field(default_factory=dict, repr=False)
    strict: bool = field(default=False, repr=False)
    rows: Rows | None = field(default=None, repr=False)
    """When the plant has rows, if it replays a recording."""
    row_sensors: frozenset[str] = field(default=frozenset(), repr=False)
    """The sensors that send each of those rows at its own time."""
    notices: Sequence[str] = field(default=(), repr=False)
    """What the user is told at the start, such as which estimators go to a microcontroller."""
    set_points: Mapping[str, SetPoint] = field(default_factory=dict, repr=False)
    """The plant's set-points, by name."""
    diagram: Diagram | None = field(default=None, repr=False)
    """The buses and branches of a plant that is a grid."""

    @property
    def control(self) -> ControlEntry | None:
        """The controller, if the loop is closed."""
        return next((entry.control for entry in self.estimators.values() if entry.control), None)

    def classes(self) -> dict[str, str | None]:
        """Return the key of each table whose kind is a class in memory, with why no other process
        can build it. That is None for an estimator that has a source."""
        parts: dict[str, Part[Any, Any]] = {"plant": self.plant, "model": self.model}
        parts |= {f"sensors.{name}": part for name, part in self.sensors.items()}
        parts |= {f"links.{name}": part for name, part in self.links.items()}
        parts |= {f"faults.{index}": part for index, part in enumerate(self.faults)}
        found: dict[str, str | None] = {
            key: f"{part.cls.__name__} is a class in memory, and is not installed as a plugin"
            for key, part in parts.items()
            if part.is_in_memory
        }
        for name, entry in self.estimators.items():
            if entry.given:
                found[f"estimators.{name}"] = entry.given.obstacle
        if self.control and self.control.given:
            found[CONTROL] = self.control.given.obstacle
        return found

    def channels_of(self, *sensors: str) -> list[Channel]:
        """Return the channels of the named sensors, sensor by sensor."""
        return [
            channel for sensor in sensors for channel in self.channels if channel.sensor == sensor
        ]

    def model_for(self, estimator: str) -> Model:
        """Build the model that the named estimator gets."""
        channels = self.channels_of(*self.estimators[estimator].sensors)
        model = self.model.cls(self.model.options, channels)
        model.tolerances = dict(self.tolerances)
        return model

    def model_description(self, estimator: str) -> ModelDescription:
        """Return the named estimator's model as the plain data that its agent is sent."""
        return describe_model(self.model.kind, self.model_for(estimator))

    def protocol_of(self, sensor: str) -> Protocol:
        """Return the protocol that carries the named sensor's samples."""
        return self.protocols[sensor]


def build_plant(
    part: PlantPart,
    duration: float,
    seed: int,
    events: Sequence[Event] = (),
    **listeners: Callable[..., None],
) -> Plant:
    """Build a plant at tick 0, which the caller must close.

    The listeners are the `note` and `warn` of its `Surroundings`.
    """
    surroundings = Surroundings(duration, Streams(seed, ("plant",)), **listeners)
    with within("plant"):
        plant = part.cls(part.options, surroundings)
        with closing_on_failure(plant):
            plant.foresee_events(events)
    return plant


def build_sensor(name: str, part: SensorPart, signals: Sequence[Signal], seed: int) -> Sensor:
    """Build a sensor that may choose from those of the signals that can be measured."""
    patterns = getattr(part.options, "signals", ())
    readable = [signal for signal in signals if _is_readable(signal, patterns)]
    with within("sensors", name):
        return part.cls(part.options, readable, Streams(seed, ("sensors", name)))


def _is_readable(signal: Signal, patterns: Sequence[str]) -> bool:
    """Return whether a sensor whose key `signals` has these patterns may read the signal."""
    if signal.on_request:
        prefix = signal.name.partition(".")[0] + "."
        return any(key.startswith(prefix) and matching(key, [signal.name]) for key in patterns)
    return signal.role != "status" and not signal.reference
