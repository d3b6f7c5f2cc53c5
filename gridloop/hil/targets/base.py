"""The contract between the run loop and whatever runs an estimator."""

import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any, cast

from gridloop.core.errors import RunError
from gridloop.core.estimates import Status
from gridloop.core.hosts import HostDescription
from gridloop.hil.agent.messages import ControllerSummary, Receipt
from gridloop.hil.targets.commands import CommandInbox
from gridloop.hil.targets.log import Log
from gridloop.hil.targets.reply import Reply
from gridloop.network.protocol import Protocol, Server, warnings_of
from gridloop.results.storage.manifest import Endpoint, Memory, SerialCounts
from gridloop.scenarios.scenario import EstimatorEntry, Scenario

_LONGEST_WAIT = 0.05  # s


class TargetLostError(RunError):
    """A target can no longer answer.

    The message continues a sentence that begins with the estimator's name.
    """


class ControllerLostError(TargetLostError):
    """A target was lost while its controller was at work, of which the message speaks."""


class Target(ABC):
    """One estimator on its target, with the sensor servers that feed it.

    The constructor opens no connection. A run calls the methods in this order:

    1. `prepare`, `start` and `attach`
    2. for each frame: `publish`, `request` and `receive`
    3. `finish`, unless the estimator was lost, and always `close`

    A method's `say` shows a line of text to the user.
    """

    can_return = False
    """Whether `stop` and `start` may bring it back after it was lost in a real-time run."""
    passed_over = (Status.SKIPPED, "it was still busy with an earlier frame")
    """The status and message of a frame when the answer to a later one comes first."""
    starts_on_callers_thread = False
    """Whether `start` must be called by the thread that runs the loop."""
    sends_receipts = False
    """Whether it says which frames it has built. An external device does not."""
    computer: str | None = None
    """The name of the remote machine, if there is one. Runs on the same machine take turns."""

    def __init__(self, scenario: Scenario, entry: EstimatorEntry) -> None:
        self.scenario = scenario
        self.entry = entry
        self.patience = entry.timing.timeout
        """The seconds after which the testbed gives up waiting for an answer."""
        self.log = Log()
        self.outputs: list[str] = []
        self.detects = True
        self.lost_at_start: TargetLostError | None = None
        """Why C code did not return from `gl_init`. `start` passes, and `receive` raises this."""
        self.host: HostDescription = {}
        self.memory: Memory | None = None
        """What the firmware uses, if the target is an emulator. `finish` completes it."""
        self.endpoints: list[Endpoint] = []
        self.receipts: deque[Receipt] = deque()
        """Those that are not recorded yet. A frame's receipt is here before its reply."""
        self.controller_host: Target = self
        """What runs its controller. That is another target if the controller `runs_apart`."""
        self.controller: ControllerSummary | None = None
        """The inputs and outputs of the controller that it runs. `start` sets this."""
        self.is_in_controller = False
        """Whether its agent is starting a controller in C, or owes a frame's set-points."""
        self.commands = CommandInbox()
        """That controller's answers, which `receive` puts here. There is one for each reply."""
        self.news: deque[tuple[float, str]] = deque()
        """Lines for the journal that are not recorded yet, each with its simulated time in seconds.
        The text continues a sentence that begins with the estimator's name."""
        # In real time, waiting for a message that was really lost may take half of the deadline.
        longest_wait = entry.timing.deadline / 2 if scenario.clock == "realtime" else None
        self.protocols = [
            scenario.protocol_of(sensor).for_reader(entry.name, longest_wait)
            for sensor in entry.sensors
        ]
        self.echoed = [
            index
            for index, protocol in enumerate(self.protocols)
            if not protocol.decodes_alike and entry.target not in ("local", "inline")
        ]
        """The sensors whose numbers it must send back, since they may differ from the testbed's."""
        self._servers: list[Server] = []
        self._abandoned = threading.Event()

    @abstractmethod
    def start(self) -> None:
        """Start the estimator, and set `outputs` and `detects`. It gives up soon after `abandon`.

        Raises `TargetLostError` if it does not start, and `InputError` if its table is wrong.
        """

    @abstractmethod
    def request(self, sequence: int, tick: int) -> None:
        """Ask for a frame's estimate, without blocking."""

    @abstractmethod
    def receive(self, timeout: float) -> Reply | None:
        """Return the next reply, or None if none comes in time. Raises `TargetLostError`."""

    @abstractmethod
    def finish(self) -> None:
        """Tell an idle estimator that the run is over, and add what it cost to `host`."""

    @abstractmethod
    def stop(self) -> None:
        """End the estimator, whatever it is doing. This may be called more than once."""

    def prepare(self, say: Callable[[str], None]) -> None:  # noqa: B027
        """Do whatever is needed once before `start`. This may ask the user on the terminal."""

    def attach(self, say: Callable[[str], None]) -> None:  # noqa: B027
        """Wait for whatever can connect only after the endpoints have been shown to the user."""

    def await_command(self, sequence: int) -> None:
        """Receive until its controller has answered this frame. Raises `TargetLostError`."""
        if self.controller is None:
            return
        for wait in self._short_waits(self.patience):
            if self.commands.newest >= sequence:
                break
            self.receive(wait)
        if self.commands.newest < sequence:
            problem = f"gave no set-points within {self.patience:g} s (timing.timeout)"
            raise TargetLostError(problem + self.hang_advice())

    def registers(self) -> list[dict[str, Any]]:
        """Return the rows that it adds to the run's `registers.csv`."""
        return []

    def serial_counts(self) -> SerialCounts | None:
        """Return the faults of its serial line so far, if it has one."""
        return None

    def warnings(self) -> list[str]:
        """Return what has gone wrong in its servers, such as a client that was turned away."""
        return warnings_of(self._servers)

    def hang_advice(self) -> str:
        """Return the clauses to add to the news that it gave no answer, if it knows why."""
        return ""

    def publish(self, sensor: int, payload: bytes) -> None:
        """Publish a message of the estimator's sensor with this index."""
        self._servers[sensor].publish(payload)

    def abandon(self) -> None:
        """Make a `start` on another thread give up."""
        self._abandoned.set()

    def close(self) -> None:
        """Stop the estimator, and close the servers and the log."""
        self.stop()
        for server in self._servers:
            server.close()
        self.log.close()

    def _short_waits(self, seconds: float) -> Iterator[float]:
        """Yield short timeouts until `seconds` have passed. Raise if the start is abandoned."""
        deadline = time.monotonic() + seconds
        while (remaining := deadline - time.monotonic()) > 0:
            if self._abandoned.is_set():
                raise TargetLostError("was given up")
            yield min(remaining, _LONGEST_WAIT)

    def _serve_sensors(
        self, host: str, admit: str | None = None, ports: Mapping[str, int] | None = None
    ) -> None:
        """Open a server for each of the estimator's sensors, unless an earlier start did.

        A sensor that is not in `ports` gets a free port. With `admit`, only that address is served.
        """
        for index in range(len(self._servers), len(self.protocols)):
            protocol = self.protocols[index]
            port = (ports or {}).get(self.entry.sensors[index], 0)
            server = protocol.serve(host, port, admit)
            self._servers.append(server)
            self.endpoints.append(
                sensor_endpoint(self.scenario, protocol, host, server.port, self.entry.name)
            )


def sensor_endpoint(
    scenario: Scenario, protocol: Protocol, host: str, port: int, estimator: str | None
) -> Endpoint:
    """Return the endpoint of a sensor's server, with whatever its protocol adds or replaces."""
    sensor = protocol.channels[0].sensor
    kind = scenario.sensors[sensor].cls.protocol
    if protocol.udp:
        kind += "/udp"
    endpoint = Endpoint(sensor=sensor, protocol=kind, host=host, port=port, estimator=estimator)
    return cast(Endpoint, {**endpoint, **protocol.endpoint()})
