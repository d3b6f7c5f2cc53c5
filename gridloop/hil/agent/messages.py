"""The messages between the testbed and an agent. Each is a JSON object with a `type`.

The side that opened the connection sends `Hello`, and gets `Welcome` or `Refused`. Then:

    testbed                 agent
    Setup          ->       Ready, or Refused
    FrameRequest   ->       Receipt, Answer  (for each frame; in real time some are skipped)
    StoredFrame    ->       Answer           (for each frame of a replay)
    ControlRequest ->       SetPoints        (for each frame, if it has no estimator)
    Ping           ->       Pong             (only when a board is checked)
    Finish         ->       Finished

An agent with an estimator and a controller sends `SetPoints` after each `Answer`.
An agent with C code may send `Progress` before any of its messages.
An agent may send `Broken` in place of any of its messages, and then ends. In a run, it gets no
measurement from these, but reads them from the sensors' servers, over each sensor's own protocol.
"""

from typing import Any, Literal, NotRequired, TypedDict

from gridloop.core.arrays import Floats
from gridloop.core.errors import KeyPath
from gridloop.core.hosts import HostDescription, Usage
from gridloop.models.base import ModelDescription


class Callback(TypedDict):
    """Where an agent that the testbed has started must connect.

    It is no message on a connection, but the first line of the agent's standard input.
    """

    host: str
    port: int
    token: str
    """A secret for this start alone, which the agent repeats in its `Hello`."""
    source: str | None
    """The address to connect from, if the testbed admits only one."""
    heartbeat_timeout: float | None
    """If given, the agent ends when its standard input has been silent for so many seconds."""
    environment: dict[str, str]
    """Environment variables to set."""
    supervised: NotRequired[bool]
    """Whether a further process prints the agent's exit status: see `crashes.supervise`."""


class _Message(TypedDict):
    numbers: NotRequired[Floats]
    """The floats that followed the JSON. Never sent as a key: `Connection.receive` adds it."""


class Hello(_Message):
    """The first message on a connection."""

    type: Literal["hello"]
    protocol: int
    version: str
    """That of gridloop, which must be the same on both sides."""
    token: str


class Welcome(_Message):
    """The `Hello` is accepted."""

    type: Literal["welcome"]


class Refused(_Message):
    """The `Hello` is not accepted, or the estimator in the `Setup` cannot be built."""

    type: Literal["refused"]
    problem: str
    key: NotRequired[KeyPath]
    """The key of the estimator's table that is wrong."""
    of_controller: NotRequired[bool]
    """Whether it is a key of `[control]` instead."""
    log: NotRequired[str]
    """A traceback for the estimator's log."""


class EstimatorRequest(TypedDict):
    """The estimator or the controller that an agent should build."""

    role: NotRequired[Literal["controller"]]
    """It is absent for an estimator."""
    kind: str
    """An installed kind, `FILE.py:CLASS`, or a file of C or C++."""
    options: dict[str, Any]
    requires: list[str]
    """The packages that must be installed, such as `numba>=0.59`."""
    digests: NotRequired[dict[str, str]]
    """For an agent started by hand: the SHA-256 of each of the estimator's files, by its path."""
    paths: NotRequired[list[str]]
    """For the same agent: the options that hold the path of one of those files, or of a folder."""
    build: NotRequired[dict[str, Any]]
    """For C and C++: the table `build`, with paths like that of `kind`."""
    period: NotRequired[float]
    """For C and C++: the usual time between frames, in seconds."""
    shares_program: NotRequired[bool]
    """For a controller in C or C++: whether it is a part of its estimator's library."""


class ControlSetup(TypedDict):
    """All that an agent is told of its controller."""

    controller: EstimatorRequest
    set_points: list[dict[str, Any]]
    """The fields of each `SetPoint` of the plant."""
    ideal: bool
    signals: NotRequired[list[str]]
    """For an agent without an estimator: the names of the numbers of each `ControlRequest`."""


class ControllerSummary(TypedDict):
    """What a controller needs and gives."""

    inputs: list[str]
    outputs: list[str]


class SensorEndpoint(TypedDict):
    """Where and how an agent reads one sensor."""

    name: str
    protocol: str
    """A kind in the registry of protocols."""
    settings: dict[str, Any]
    """What the protocol's constructor needs besides the channels."""
    host: str
    port: int
    source: str | None
    """The address to connect from, if the server admits only one."""
    timeout: float
    """In seconds."""


class BacklogLimits(TypedDict):
    """When frames are skipped because the estimator is busy."""

    length: int
    """How many frames may wait."""
    stale_after: float | None
    """If given, the seconds after which a waiting frame gives way to a newer one."""


class Setup(_Message):
    """All that an agent is told before the first frame."""

    type: Literal["setup"]
    estimator: NotRequired[EstimatorRequest]
    """It is absent for a controller that runs on the testbed, apart from its estimator."""
    control: NotRequired[ControlSetup]
    model: ModelDescription
    sensors: list[SensorEndpoint]
    """In the order of the model's channels. There are none in a replay."""
    echoed: NotRequired[list[int]]
    """The indices of the sensors whose numbers each `Receipt` must carry."""
    busy_wait: bool
    """See `Connection.busy_wait`."""
    wait: int
    """The scenario's `timing.wait`, in ticks."""
    hold: int
    """The scenario's `timing.hold`, in ticks."""
    backlog: BacklogLimits | None
    """None in lockstep, where no frame ever waits."""
    timeout: float
    """The seconds that a step may take."""
    start_timeout: float
    """The seconds that the estimator's constructor may take."""


class Progress(_Message):
    """What an agent with C code is doing, or what it has printed."""

    type: Literal["progress"]
    stage: NotRequired[Literal["build", "init"]]
    """What it begins now. Each has a time limit of its own."""
    of_controller: NotRequired[bool]
    """Whether that stage is the controller's."""
    log: NotRequired[str]


class Ready(_Message):
    """The estimator is built, and the sensors are connected."""

    type: Literal["ready"]
    outputs: list[str]
    detects: bool
    host: HostDescription
    controller: NotRequired[ControllerSummary]


class FrameRequest(_Message):
    """Asks the agent to read the sensors and to estimate. For speed, it is written as text."""

    type: Literal["frame"]
    sequence: int
    tick: int
    marks: list[int]
    """How far each sensor's server has published: see `Server.mark`."""


class Receipt(_Message):
    """Says which frame the estimator is about to get. For speed, it is written as text.

    Its `numbers` are those of the new samples of the `echoed` sensors.
    """

    type: Literal["receipt"]
    sequence: int
    tick: int
    first: bool
    """Whether this is the first frame since the estimator was constructed."""
    samples: list[list[int]]
    """For each sensor, the sequence numbers of the samples or batches that are new in the frame."""
    checksum: int


class StoredFrame(_Message):
    """A frame of a replay. Its `numbers` are the values, the times, and the rows of the events."""

    type: Literal["stored"]
    sequence: int
    time: float


class Outcome(TypedDict, total=False):
    """All of a step's result but its numbers. It is empty for a plain, successful estimate."""

    status: str
    message: str
    """It is present whenever `status` is."""
    findings: dict[str, Any]
    """Those of the estimate's `FINDINGS` that are not empty."""
    log: str
    """A traceback for the estimator's log."""


class Answer(_Message, Outcome):
    """The result of one step. Its `numbers` are the values, and then any sigmas."""

    type: Literal["estimate"]
    sequence: int
    compute: float
    """The seconds that the estimator's `step` took."""
    missed: NotRequired[int]
    """How many of the sensors' messages have not come so far. Absent if all have."""


class ControlRequest(_Message):
    """Asks for a frame's set-points. Its `numbers` are the signals, or none after a failed step."""

    type: Literal["control"]
    sequence: int
    time: float


class SetPoints(_Message):
    """The result of a controller's step. Without a `status`, its `numbers` are the set-points."""

    type: Literal["set-points"]
    sequence: int
    compute: float
    """The seconds that the controller's `step` took, or NaN if it was not called."""
    status: NotRequired[str]
    """The `CommandStatus` that says why there are none."""
    message: NotRequired[str]
    log: NotRequired[str]
    """A traceback for the log."""


class Ping(_Message):
    """Asks for a `Pong` at once."""

    type: Literal["ping"]


class Pong(_Message):
    """The answer to a `Ping`."""

    type: Literal["pong"]
    time: float
    """The agent's clock, in seconds since 1970."""


class Finish(_Message):
    """The run is over."""

    type: Literal["finish"]


class Finished(_Message):
    """The agent's last message in a run that ends normally."""

    type: Literal["finished"]
    usage: Usage


class Broken(_Message):
    """The agent cannot go on."""

    type: Literal["broken"]
    problem: str
    """It continues a sentence that begins with the estimator's name."""
    log: NotRequired[str]
    """A traceback for the estimator's log."""


Message = (
    Hello
    | Welcome
    | Refused
    | Setup
    | Progress
    | Ready
    | FrameRequest
    | Receipt
    | StoredFrame
    | Answer
    | ControlRequest
    | SetPoints
    | Ping
    | Pong
    | Finish
    | Finished
    | Broken
)
"""Any message. Comparing its `type` tells a type checker which one it is."""
