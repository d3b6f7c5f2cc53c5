"""The testbed's end of the exchange with an agent, wherever that runs."""

import time
from abc import abstractmethod
from contextlib import suppress
from dataclasses import asdict
from typing import NamedTuple

from gridloop.c.compiler import BUILD_TIMEOUT
from gridloop.core.control import CONTROL
from gridloop.core.errors import OptionError
from gridloop.core.frames import Frame
from gridloop.core.hosts import HostDescription
from gridloop.core.ticks import to_ticks
from gridloop.hil.agent.control import Connection, ProtocolError
from gridloop.hil.agent.messages import (
    BacklogLimits,
    ControllerSummary,
    ControlSetup,
    EstimatorRequest,
    Finish,
    Message,
    Ping,
    Ready,
    Receipt,
    SensorEndpoint,
    Setup,
)
from gridloop.hil.agent.receipts import pack_frame
from gridloop.hil.targets.base import ControllerLostError, Target, TargetLostError
from gridloop.hil.targets.commands import Command
from gridloop.hil.targets.reply import Reply
from gridloop.scenarios.scenario import EstimatorEntry, ProgramEntry, Scenario

Address = tuple[str, int]
"""A host and a port."""

_SHORT_TIMEOUT = 3.0  # s, for messages that the estimator's speed does not affect
_MALFORMED = "sent a malformed message"
_TOO_LARGE = 2**63  # for a column of int64
_IGNORING_OS_ERRORS = suppress(OSError)  # made once, since it is used for every frame


class PingResult(NamedTuple):
    """What one ping shows, in seconds."""

    clock_offset: float
    """How far the agent's clock is ahead of the testbed's, if both directions take equally long."""
    round_trip: float


class AgentTarget(Target):
    """A target that runs gridloop's agent. Subclasses differ in how they reach it."""

    sends_receipts = True

    def __init__(self, scenario: Scenario, entry: EstimatorEntry) -> None:
        super().__init__(scenario, entry)
        self._connection: Connection | None = None
        self._agent_address: str | None = None
        """The address from which the agent must connect, where only one is admitted."""
        # An inline agent shares the GIL with the testbed, so busy-waiting would only slow it down.
        self._busy_wait = scenario.clock == "lockstep" and entry.target != "inline"
        self._builds = entry.builds
        self._stage: str | None = None
        """How far an agent with C code has come in its start: see `Progress`."""
        self._channels = {channel.name for channel in scenario.channels_of(*entry.sensors)}

    @abstractmethod
    def _connect(self) -> list[Address]:
        """Reach a new agent and set `_connection`. Return where it finds each sensor's server."""

    def _cause_of_disconnection(self) -> str:
        """Return why the connection has ended, as the text of a `TargetLostError`."""
        return "lost its connection"

    def _request_for(self, program: ProgramEntry) -> EstimatorRequest:
        """Return how the agent finds the code of its estimator or its controller."""
        code = program.code
        request = EstimatorRequest(
            kind=code.kind if code else program.kind,
            options=dict(program.options),
            requires=list(program.requires),
        )
        if code and code.build:
            request["build"] = code.build.model_dump()
            request["period"] = 1 / self.entry.timing.rate
        return request

    def _control_setup(self) -> ControlSetup:
        control = self.entry.control
        assert control is not None
        request = self._request_for(control)
        request["role"] = "controller"
        if control.shares_program:
            request["shares_program"] = True
        set_points = [asdict(set_point) for set_point in self.scenario.set_points.values()]
        return ControlSetup(controller=request, set_points=set_points, ideal=control.ideal)

    def start(self) -> None:
        self._stage = self.lost_at_start = None
        self.is_in_controller = False
        addresses = self._connect()
        setup = self._setup(addresses)
        self._send(setup, self.entry.timing.start_timeout)
        try:
            ready = self._await_ready()
        except TargetLostError as error:
            if self.is_in_controller:
                raise ControllerLostError(str(error)) from None
            # Without the names of its outputs, a controller has no place in the run folder.
            can_go_on = self._stage == "init" and not self.outputs and "control" not in setup
            if not can_go_on or self._abandoned.is_set():
                raise
            self._lose_at_start(error)
            return
        try:
            outputs = [str(name) for name in ready["outputs"]]
            host: HostDescription = {**ready["host"]}
            controller = self._controller_in(ready) if "control" in setup else None
        except (KeyError, TypeError):
            raise TargetLostError(_MALFORMED) from None
        if self.outputs and (outputs, controller) != (self.outputs, self.controller):
            raise TargetLostError("came back with other outputs")
        self.controller = controller
        self.is_in_controller = False
        self.outputs = outputs
        self.detects = bool(ready.get("detects", True))
        self.host = host
        assert self._connection is not None
        self._connection.busy_wait = self._busy_wait

    def _controller_in(self, ready: Ready) -> ControllerSummary:
        """Return what the agent says of its controller. Raises `KeyError` or `TypeError`."""
        given = ready["controller"]
        return ControllerSummary(
            inputs=[str(name) for name in given["inputs"]],
            outputs=[self.scenario.set_points[name].name for name in given["outputs"]],
        )

    def _lose_at_start(self, error: TargetLostError) -> None:
        """Let the run go on without C code that has crashed or hung in `gl_init`."""
        self.lost_at_start = TargetLostError(f"did not return from gl_init, and {error}")
        model = self.scenario.model_for(self.entry.name)
        self.outputs = list(model.outputs) or [channel.name for channel in model.channels]
        self.stop()

    def request(self, sequence: int, tick: int) -> None:
        marks = [server.mark for server in self._servers]
        # A `FrameRequest`, written out because the JSON encoder is several times slower.
        self._send(f'{{"type":"frame","sequence":{sequence},"tick":{tick},"marks":{marks}}}', 0.0)

    def replay(self, frame: Frame) -> None:
        """Ask an agent that reads no sensors for its estimate of a stored frame."""
        assert self._connection is not None
        with _IGNORING_OS_ERRORS:
            self._connection.send(*pack_frame(frame), self.entry.timing.timeout)

    def receive(self, timeout: float) -> Reply | None:
        if self.lost_at_start:
            raise self.lost_at_start
        try:
            message = self._receive(timeout)
        except TargetLostError as error:
            raise (ControllerLostError(str(error)) if self.is_in_controller else error) from None
        if message is not None and message["type"] == "receipt":
            self.receipts.append(self._checked(message))
            message = self._receive(0.0)  # the answer usually shares its packet
        if message is None:
            return None
        try:
            self.is_in_controller = message["type"] == "estimate" and bool(self.controller)
            if message["type"] == "set-points" and self.controller:
                self.commands.put(Command.of(message, len(self.controller["outputs"])))
                return None
            if message["type"] != "estimate":
                raise TargetLostError(_MALFORMED)
            return Reply.of(message, message["numbers"], len(self.outputs), self._channels)
        except (KeyError, TypeError, ValueError, AttributeError):
            raise TargetLostError(_MALFORMED) from None

    def ping(self) -> PingResult:
        """Measure one round trip to an idle agent. Raises `TargetLostError`."""
        sent_at = time.time()
        began = time.perf_counter()
        self._send(Ping(type="ping"), _SHORT_TIMEOUT)
        pong = self._receive(self.entry.timing.timeout)
        round_trip = time.perf_counter() - began
        if pong is None:
            raise TargetLostError("stopped answering")
        if pong["type"] != "pong":
            raise TargetLostError(_MALFORMED)
        offset = pong["time"] - sent_at - round_trip / 2
        return PingResult(clock_offset=offset, round_trip=round_trip)

    def finish(self) -> None:
        with suppress(TargetLostError):
            self._send(Finish(type="finish"), _SHORT_TIMEOUT)
            while message := self._receive(_SHORT_TIMEOUT):
                if message["type"] == "finished" and isinstance(message.get("usage"), dict):
                    self.host = {**self.host, **message["usage"]}
                    break

    def stop(self) -> None:
        if self._connection is not None:
            self._connection.close()

    def _setup(self, addresses: list[Address]) -> Setup:
        """Return all that an agent is ever told, besides the measurements and the frames' times."""
        scenario = self.scenario
        timing = self.entry.timing
        backlog = None
        if scenario.clock == "realtime":
            half_period = 0.5 / timing.rate
            stale_after = half_period if timing.overrun == "skip" else None
            backlog = BacklogLimits(length=timing.queue, stale_after=stale_after)
        setup = Setup(
            type="setup",
            estimator=self._request_for(self.entry),
            model=scenario.model_description(self.entry.name),
            sensors=[self._sensor(index, address) for index, address in enumerate(addresses)],
            echoed=self.echoed,
            busy_wait=self._busy_wait,
            wait=to_ticks(timing.wait),
            hold=to_ticks(timing.hold),
            backlog=backlog,
            timeout=timing.timeout,
            start_timeout=timing.start_timeout,
        )
        if self.entry.control and not self.entry.control.runs_apart:
            setup["control"] = self._control_setup()
        return setup

    def _checked(self, receipt: Receipt) -> Receipt:
        """Return the receipt if it can be recorded, or raise `TargetLostError`."""
        with suppress(KeyError, TypeError):
            numbers = [receipt["sequence"], receipt["tick"], receipt["checksum"]]
            for sequences in receipt["samples"]:
                numbers += sequences
            if (
                all(type(number) is int and 0 <= number < _TOO_LARGE for number in numbers)
                and type(receipt["first"]) is bool
                and len(receipt["samples"]) == len(self.protocols)
            ):
                return receipt
        raise TargetLostError(_MALFORMED)

    def _sensor(self, index: int, address: Address) -> SensorEndpoint:
        name = self.entry.sensors[index]
        host, port = address
        return SensorEndpoint(
            name=name,
            protocol=self.scenario.sensors[name].cls.protocol,
            settings=dict(self.protocols[index].settings),
            host=host,
            port=port,
            source=self._agent_address,
            timeout=self.entry.timing.timeout,
        )

    def _await_ready(self) -> Ready:
        stage = self._stage
        limit = BUILD_TIMEOUT if stage == "build" else self.entry.timing.start_timeout
        for wait in self._short_waits(limit):
            message = self._receive(wait)
            if message is None and self._stage != stage:
                return self._await_ready()
            if message is None:
                continue
            if message["type"] == "ready":
                return message
            if message["type"] == "refused":
                is_controller = message.get("of_controller")
                table = (CONTROL,) if is_controller else ("estimators", self.entry.name)
                raise OptionError((*table, *message.get("key", ())), str(message.get("problem")))
            raise TargetLostError(_MALFORMED)
        if stage == "build":
            raise TargetLostError(f"was not compiled within {limit:g} s")
        raise TargetLostError(f"was not ready within {limit:g} s (timing.start_timeout)")

    def _send(self, message: Message | str, timeout: float) -> None:
        assert self._connection is not None
        # An agent that has ended may have said why, and the next `receive` finds that.
        with _IGNORING_OS_ERRORS:
            self._connection.send(message, None, timeout)

    def _receive(self, timeout: float) -> Message | None:
        """Return the next message after logging its traceback, or raise `TargetLostError`."""
        assert self._connection is not None
        try:
            message = self._connection.receive(timeout)
            while message is not None and message["type"] == "progress":
                self._stage = message.get("stage", self._stage)
                self.is_in_controller = message.get("of_controller", self.is_in_controller)
                self.log.write(str(message.get("log", "")).encode(errors="replace"))
                message = self._connection.receive(timeout)
        except ProtocolError as error:
            raise TargetLostError(f"broke the protocol: {error}") from None
        except OSError:
            raise TargetLostError(self._cause_of_disconnection()) from None
        if message is None:
            return None
        if "log" in message:
            self.log.write(str(message.get("log")).encode(errors="replace"))
        if message["type"] == "broken":
            raise TargetLostError(str(message.get("problem")))
        return message
