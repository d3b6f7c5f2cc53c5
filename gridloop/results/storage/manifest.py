"""The file `run.json`, which holds all that scoring needs to know of a run besides its tables."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal, NotRequired, TypedDict

from pydantic import BaseModel, ConfigDict, GetPydanticSchema, ValidationError

from gridloop.core.control import SetPoint
from gridloop.core.errors import InputError
from gridloop.core.hosts import HostDescription
from gridloop.core.signals import Channel, Signal

FORMAT = 1
MANIFEST = "run.json"

# Makes pydantic store and load a TypedDict as a plain dict, with every key and value as it is.
# Plugins may add keys or replace values, and a run folder must open whatever they were.
_AS_PLAIN_DICT = GetPydanticSchema(lambda _, handler: handler(dict[str, Any]))


class Endpoint(TypedDict):
    """A server of the testbed during a run. A plugin's protocol may add keys of its own."""

    sensor: str | None
    """The sensor that it serves. None for a server that takes an external device's estimates."""
    protocol: str
    """Such as `modbus`, `c37118`, `c37118/udp`, `mqtt`, or `json` for JSON lines."""
    host: str
    port: int
    estimator: str | None
    """The estimator for which it is meant. None if it is for any client."""
    topic: NotRequired[str]
    """The topic, for MQTT."""


class SerialCounts(TypedDict):
    """What went wrong on a serial line in the whole run, including the warm-up."""

    gaps: int
    """The frames that were sent to the device, and got no estimate from it."""
    corrupt_packets: int
    """The packets that arrived damaged, at either end."""
    resets: int
    """How often the device started again, and so lost the estimator's state."""


class FrameTiming(BaseModel, frozen=True):
    """A scenario's `[timing]` for one estimator, with its defaults filled in.

    The rate is in frames per second, `queue` counts frames, and the times are in seconds.
    """

    rate: float
    wait: float
    deadline: float
    hold: float
    overrun: Literal["skip", "queue"]
    queue: int
    timeout: float
    start_timeout: float


class Memory(TypedDict):
    """The bytes that a whole firmware uses, with its wire library, tables and C library."""

    flash: int
    """The code, the constants, and the initial values of the variables."""
    ram: int | None
    """The static variables and the heap, without the stack. None if the run did not end well."""
    stack: int | None
    """The deepest that the stack has been written to. None on the same condition."""


class EstimatorRecord(BaseModel):
    """One estimator of a run."""

    kind: str
    """An installed kind, `FILE.py:CLASS`, or `external`."""
    target: str
    """Where it ran."""
    sensors: list[str]
    """The sensors that it read."""
    outputs: list[str]
    """The signals that each of its estimates holds, in order."""
    detects: bool | None = None
    """False if it declared that it raises no alarms. It is None in a run of version 0.1."""
    timing: FrameTiming
    host: Annotated[HostDescription, _AS_PLAIN_DICT] = {}
    """The target's description of itself, and what the run cost it."""
    serial: Annotated[SerialCounts, _AS_PLAIN_DICT] | None = None
    """The faults of its serial line. It is None unless it ran as firmware."""
    lost: str | None = None
    """Why it stopped answering, if it did not come back before the end."""
    frames: str | None = None
    """The estimator under whose name its frames are stored: its own name, unless it was replayed.
    It is None for an external device, and in a folder that holds no frames."""
    memory: Annotated[Memory, _AS_PLAIN_DICT] | None = None
    """What its firmware used. It is None unless it ran on an emulated microcontroller."""
    description: str | None = None
    """One line that says what it is. It is None in a run of an earlier version."""
    takes_description: bool = True
    """False if the `description` of its table is sure to be none of its options."""
    own: bool | None = None
    """Whether it is the user's own. It is None in a run of an earlier version."""

    @property
    def is_emulated(self) -> bool:
        """Whether its steps have counts of instructions, and times that are not a chip's."""
        return self.memory is not None


class ControlTiming(BaseModel, frozen=True):
    """A scenario's `[control.timing]`, with its defaults filled in. The times are in seconds."""

    delay: float
    link: str | None
    fallback_after: float | None


class ControlRecord(BaseModel):
    """The controller of a run."""

    model_config = ConfigDict(ser_json_inf_nan="strings")  # a set-point may have no limit

    kind: str
    """An installed kind, `FILE.py:CLASS`, a file of C or C++, or `external`."""
    estimator: str
    """The estimator whose estimates it got, or at whose frames it got the truth."""
    ideal: bool
    """Whether it got the truth."""
    timing: ControlTiming
    inputs: list[str]
    """The signals that it got."""
    set_points: list[SetPoint]
    """Its outputs, in order."""
    lost: str | None = None
    """Why it stopped answering, if it ran apart from its estimator."""


class ObjectiveRecord(BaseModel, frozen=True):
    """A scenario's `[objectives.NAME]`, with its signals spelt out and its defaults filled in."""

    signals: list[str]
    reference: float
    band: list[float] | None
    tolerance: float | None
    dwell: float | None
    disturbances: list[float] | None
    rate: float


class ReplayRecord(TypedDict):
    """What a replay has replayed."""

    estimator: str
    """The name of the new estimator."""
    frames_of: str
    """The estimator that got these frames in the loop."""
    folder: str
    """The full path that the replayed run had."""
    started: str
    """When the replayed run started."""
    versions: dict[str, str]
    """Those of the replayed run."""
    cut_short: str | None
    """Why the run that recorded the frames did not reach its end, or None if it did."""


class Manifest(BaseModel):
    """The description of a run, as `Monitor.started` gets it and as `run.json` stores it."""

    model_config = ConfigDict(ser_json_inf_nan="strings")  # a set-point may have no limit

    format: int = FORMAT
    """The version of the run folder's format."""
    name: str
    """The scenario's name."""
    description: str
    """The scenario's description."""
    started: str
    """The local date and time at the start, in ISO 8601 with a space and the offset from UTC."""
    duration: float
    """The simulated time that the run should last, in seconds."""
    warmup: float
    """The seconds at the start that are not scored."""
    seed: int
    """The seed of all random streams."""
    clock: str
    """`lockstep` or `realtime`."""
    versions: dict[str, str]
    """The versions of gridloop, Python and the main libraries on the testbed."""
    signals: list[Signal]
    """The plant's signals that are recorded, in the order of the columns of the truth."""
    channels: list[Channel]
    """All sensors' channels, in the order of the columns of the measurements."""
    estimators: dict[str, EstimatorRecord]
    """Each estimator by its name."""
    expect: dict[str, dict[str, float]]
    """The scenario's expectations: the `min` and `max` of each figure, by its dotted path."""
    strict: bool = False
    """Whether a warning that an estimator did badly makes the run fail."""
    recordings: dict[str, str]
    """The SHA-256 of each file that the plant read."""
    code: list[str]
    """The paths, within the run folder, of the copies of the user's files."""
    endpoints: list[Annotated[Endpoint, _AS_PLAIN_DICT]]
    """The testbed's servers, each as a dict with the keys `sensor`, `protocol`, `host`, `port` and
    `estimator`, and for MQTT also `topic`."""
    warnings: list[str]
    """Doubts about the scenario or the run that did not stop it."""
    aborted: str | None = (
        "The testbed was killed, lost power or ran out of disk space before the end."
    )
    """Why the run did not reach its end, or None if it did. While the run is in progress, this
    names the causes that would leave no chance to write another reason."""
    replay: Annotated[ReplayRecord, _AS_PLAIN_DICT] | None = None
    """What was replayed, if this run is a replay."""
    control: ControlRecord | None = None
    """The controller, if the loop was closed."""
    objectives: dict[str, ObjectiveRecord] = {}
    """Where the plant's signals should be, by the objective's name."""

    @property
    def has_frames(self) -> bool:
        """Whether the folder holds the frames of any estimator."""
        return any(record.frames for record in self.estimators.values())

    def was_replayed(self, estimator: str) -> bool:
        """Return whether the named estimator got stored frames, and so never ran in the loop."""
        return self.estimators[estimator].frames not in (None, estimator)

    def save(self, folder: Path) -> None:
        """Write `run.json` in the run folder `folder`. Raises `OSError` if that fails."""
        write_atomically(folder / MANIFEST, self.model_dump_json(indent=1))

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        """Read `run.json` in the run folder `folder`.

        Raises `InputError` if the file is missing, is damaged, or has a newer format.
        """
        path = folder / MANIFEST
        if not path.is_file():
            raise InputError(f"{folder} is not a run folder: it has no {MANIFEST}")
        try:
            content = json.loads(path.read_bytes())
            if content["format"] > FORMAT:
                raise InputError(
                    f"{folder} has format {content['format']}, from a newer gridloop. "
                    "Upgrade to open it."
                )
            return cls.model_validate(content)
        except (ValueError, ValidationError, KeyError, TypeError):
            raise InputError(f"{path} is damaged, or is not gridloop's") from None


def write_atomically(path: Path, text: str) -> None:
    """Write a text file so that a reader finds either its old or its new content, never a part."""
    unfinished = path.with_name(path.name + ".tmp")
    unfinished.write_text(text, encoding="utf-8", errors="replace")
    unfinished.replace(path)
