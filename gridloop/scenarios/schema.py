"""The keys of a scenario file. A table with a `kind` is checked by the class of that kind."""

import ipaddress
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, WithJsonSchema, model_validator

from gridloop.core.errors import OptionError
from gridloop.core.options import Names, NonNegative, Options, PositiveSeconds, Rate, Seconds
from gridloop.core.patterns import SigmaTable
from gridloop.core.sockets import LOOPBACK

Port = Annotated[int, Field(ge=0, le=65535)]
Table = dict[str, Any]
ClockName = Literal["lockstep", "realtime"]
EXTERNAL = "external"
"""The kind and the target of a device that runs no agent."""


class Timing(Options):
    """When an estimator's frames are made, and how long it may take."""

    rate: Rate | None = None
    """Frames per second. By default it is the rate of the estimator's fastest sensor. In the
    replay of a recording, each row makes a frame by default."""
    wait: Seconds | None = None
    """How long a frame waits for samples that are still in transit. By default it is half a frame
    period, or 0 if all the estimator's sensors send events."""
    deadline: PositiveSeconds | None = None
    """When the estimate is due, counted from the frame's time. By default it is one frame period,
    but at least half a period after `wait`."""
    hold: Seconds = 0.0
    """Where no newer value has arrived, frames repeat the last one until it is this old."""
    overrun: Literal["skip", "queue"] = "skip"
    """In real time, whether a slow estimator skips to the newest frame or gets all in order."""
    queue: Annotated[int, Field(ge=1, le=100_000)] = 100
    """How many frames may wait in the queue. With more, the oldest is skipped."""
    timeout: Annotated[float, Field(gt=0, le=1e6)] = 10.0
    """An estimator that gives no answer for this many seconds of wall time counts as hung."""
    start_timeout: Annotated[float, Field(gt=0, le=1e6)] | None = None
    """How long an estimator may take to start. By default it is 60 s, 15 s on a serial target, and
    600 s for an external device."""


class ProgramTable(Options):
    """The keys that estimators and controllers share. Any other key is an option of its own."""

    model_config = ConfigDict(extra="allow")

    kind: str = EXTERNAL
    files: Names = []
    """Files or folders that it reads. They are copied with its code."""
    requires: Names = []
    """Packages that its target must have, such as `"filterpy>=1.4"`."""


class EstimatorTable(ProgramTable):
    """The keys that every estimator takes. Any other key is an option of the estimator itself."""

    # It is not checked here, since an estimator's own option of this name may be of any type.
    description: Annotated[Any, WithJsonSchema({"type": "string"})] = None
    """One line for reports. By default it is the first sentence of the class's docstring. An
    estimator that has an option of this name, or takes any option, gets it too."""
    sensors: Annotated[Names, Field(min_length=1)] | None = None
    """The sensors whose measurements it gets. By default it gets all."""
    target: str | None = None
    """Where it runs. By default it is the scenario's `target`."""
    timing: Table = {}
    """Keys that replace those of the scenario's `[timing]` for this estimator."""


class ControlTable(ProgramTable):
    """The keys that every controller takes. Any other key is an option of the controller itself."""

    estimator: str | None = None
    """The estimator whose estimates it gets, and on whose target it runs. It may be left out if
    there is only one."""
    ideal: bool = False
    """Whether it gets the truth at that estimator's frames instead. It then runs on the testbed."""
    timing: Table = {}
    """When set-points leave, and how they reach the plant."""


class SetPointTiming(Options):
    """When set-points leave, and how they reach the plant."""

    delay: Seconds | None = None
    """Set-points leave this long after the frame's time. By default it is the estimator's
    deadline. It cannot be shorter than the estimator's `timing.wait`."""
    link: str | None = None
    """The link that they cross. Without one, they act on the plant as they leave."""
    fallback_after: PositiveSeconds | None = None
    """Without a new value for this long, a set-point returns to the plant's schedule. By default
    the last value holds to the end."""


class DeviceOptions(Options):
    """An external device, such as a PLC, which reads the sensors and sends back its estimates."""

    outputs: Annotated[Names, Field(min_length=1)] | None = None
    """The signals that it returns. By default they are the model's outputs."""
    detects: bool = True
    """Whether it tests for bad data. With `false`, tables show a dash for its alarms, unless it
    raises one."""
    host: str = LOOPBACK
    """The address of this machine on which the servers listen."""
    admit: str | None = None
    """The device's IP address. No other is served. It is required unless `host` is loopback."""
    port: Port = 0
    """The port for answers over Modbus. 0 takes a free one."""
    json_port: Port = 0
    """The port for answers as lines of JSON. 0 takes a free one."""
    mqtt_port: Port | None = None
    """The port of a broker for answers over MQTT. A device that reads events can always answer
    over MQTT, through the broker that carries them."""

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        outputs = self.outputs or []
        if "time" in outputs or len(set(outputs)) < len(outputs):
            raise OptionError(
                ("outputs",), "each signal may be named once, and none is called 'time'"
            )
        if self.admit is None and not self.host.startswith(("127.", "localhost", "::1")):
            raise OptionError(
                ("admit",), "give the device's IP address, since Modbus has no other protection"
            )
        if self.admit is not None and not _is_ip_address(self.admit):
            raise OptionError(("admit",), f"'{self.admit}' is not an IP address")
        return self


class DeviceControlOptions(Options):
    """An external device that returns set-points together with its estimates."""

    outputs: Annotated[Names, Field(min_length=1)]
    """The names or patterns of the set-points that it returns, in order."""


def _is_ip_address(text: str) -> bool:
    try:
        return str(ipaddress.ip_address(text)) == text
    except ValueError:
        return False


class Bounds(Options):
    """The range in which a figure must lie for the run to pass."""

    min: float | None = None
    """The lowest value that passes."""
    max: float | None = None
    """The highest value that passes."""

    @model_validator(mode="after")
    def _can_hold(self) -> Self:
        if self.min is None and self.max is None:
            raise OptionError((), "give `min`, `max` or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise OptionError((), "`min` is above `max`, so it can never hold")
        return self


class Mismatch(Options):
    """Makes the operator's model wrong, by errors that are drawn once from the run's seed."""

    parameters: SigmaTable = {}
    """The standard deviation of each parameter's relative error, by its path in `[model]` or by a
    pattern. `gridloop check` lists the paths."""
    scale: NonNegative = 1.0
    """The true lasting errors, of the model and of the sensors, are this many times as large as
    estimators are told. With 0 there are none."""


class ScenarioFile(Options):
    """The top level of a scenario file."""

    name: str | None = None
    """The name that reports show. By default it is the file's name."""
    description: str = ""
    """A text that reports show below the name."""
    duration: PositiveSeconds = 60.0
    """The length of the run. For a replayed recording, the default is its whole length."""
    warmup: Seconds = 0.0
    """Steps before this time are recorded, but not scored."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """The seed of all noise, losses and other random numbers on the testbed."""
    clock: ClockName = "lockstep"
    """`lockstep` runs as fast as possible, and is repeatable. `realtime` follows the wall clock."""
    target: str = "local"
    """Where estimators run, unless they name a target of their own. A microcontroller takes only
    those with C source, and the others run on `local`."""
    direct: bool | None = None
    """Whether traffic to boards bypasses the SSH tunnel. By default, each board is reached in the
    way that was chosen when it was added."""
    record: Names = ["*"]
    """The signals whose truth is kept and scored, besides those that sensors read."""
    plant: Table
    """The simulated system: a `kind` and its options."""
    model: Table = {}
    """The model's parameters in which the operator's belief differs from the plant."""
    mismatch: Mismatch = Mismatch()
    """Random errors in the model's parameters."""
    events: list[Table] = []
    """What happens to the plant. Each has a time `at`, an `action`, and that action's keys."""
    sensors: dict[str, Table] = {"scada": {"kind": "scada"}}
    """The sensors by name, each with a `kind` and its options."""
    links: dict[str, Table] = {}
    """The link models by name, each with a `kind` and its options."""
    faults: list[Table] = []
    """Errors to inject into measurements, each with a `kind` and its options."""
    timing: Table = {}
    """When frames are made, and how long estimators may take."""
    estimators: dict[str, Table] = {}
    """The estimators by name, each with a `kind` and its options."""
    objectives: dict[str, Table] = {}
    """Where the plant's signals should be, by name. Each is scored against the truth."""
    control: Table | None = None
    """The controller that closes the loop: a `kind` and its options."""
    expect: dict[str, Table] = {}
    """Bounds on figures, by their dotted paths. The run fails if one does not hold."""
    strict: bool = False
    """Whether the run also fails if an estimator earns a warning for doing badly, such as for being
    worse than the raw measurements."""
