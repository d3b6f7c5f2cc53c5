"""The target `external`: a device that runs no agent, such as a PLC."""

import math
import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from gridloop.core.arrays import Floats
from gridloop.core.control import CommandStatus
from gridloop.core.errors import InputError, RunError, suggest
from gridloop.core.estimates import Estimate, Status
from gridloop.core.options import validate
from gridloop.core.ticks import to_seconds
from gridloop.hil.agent.answers import AnswerChecker
from gridloop.hil.agent.messages import Answer, ControllerSummary
from gridloop.hil.targets.base import Target, TargetLostError
from gridloop.hil.targets.commands import Command
from gridloop.hil.targets.device.control import command_in, set_points_of
from gridloop.hil.targets.device.exchange import DeviceAnswer, Exchange, RunState
from gridloop.hil.targets.device.json_lines import LineExchange
from gridloop.hil.targets.device.modbus import RegisterExchange, register_layout, set_point_layout
from gridloop.hil.targets.device.mqtt import MqttExchange
from gridloop.hil.targets.lone_controller import LoneController
from gridloop.hil.targets.reply import Reply
from gridloop.network.mqtt.stream import Mqtt
from gridloop.network.protocol import warnings_of
from gridloop.results.storage.manifest import Endpoint
from gridloop.scenarios.scenario import EstimatorEntry, Scenario
from gridloop.scenarios.schema import DeviceOptions

_ESTIMATE_KEYS = tuple(field.name for field in fields(Estimate))
_KEYS = ("sequence", *_ESTIMATE_KEYS, "compute", "set_points")
_MOST_WAITING_ANSWERS = 10_000
_LONGEST_COMPUTE = 1e9  # s
_FINISH_TIME = 0.3  # s in which a polling device can see that the run is over
_DEFAULT_MQTT_SETTINGS: dict[str, Any] = {"topic": "gridloop", "broker": None}


class DeviceTarget(Target):
    """Serves a device, which reads the sensors' protocols and answers through any of the exchanges.

    Its answers are checked exactly as an agent checks those of an estimator. In a closed loop they
    also hold the set-points, or else their estimates go to a controller on the testbed.
    """

    can_return = True
    passed_over = (Status.MISSING, "the device answered a later frame, but not this one")

    def __init__(self, scenario: Scenario, entry: EstimatorEntry) -> None:
        super().__init__(scenario, entry)
        self._options = validate(DeviceOptions, dict(entry.options))
        model = scenario.model_for(entry.name)
        self.outputs = list(self._options.outputs or model.outputs)
        self.detects = self._options.detects
        self._checker = AnswerChecker(self.outputs, model)
        self._answers: queue.Queue[DeviceAnswer] = queue.Queue(maxsize=_MOST_WAITING_ANSWERS)
        self._exchanges: list[Exchange] = []
        self._due_sequence = 0
        self._set_points = set_points_of(scenario, entry)
        if entry.control and self._set_points:
            self.controller = ControllerSummary(inputs=[], outputs=self._set_points)
        self._is_in_loop = entry.control is not None and not entry.control.ideal
        self._unanswered: deque[tuple[int, float]] = deque()
        """The number and time of each frame whose answer may still act on the plant."""
        self._to_control: tuple[int, float, Floats | None] | None = None
        """The frame and the estimate that the controller on the testbed is to get next."""
        self._has_ignored_set_points = False

    def start(self) -> None:
        """Open the servers. If they are open and the device was lost, wait for it to return."""
        if self._exchanges:
            if not self._await_contact():
                raise TargetLostError("has not returned")
            return
        sensors = self.scenario.sensors
        ports = {name: sensors[name].options.port or 0 for name in self.entry.sensors}
        try:
            self._serve_sensors(self._options.host, self._options.admit, ports)
            self._open_socket_exchanges()
            self._open_mqtt_exchange()
        except InputError as error:
            raise InputError(f"'{self.entry.name}': {error}") from None

    def attach(self, say: Callable[[str], None]) -> None:
        name = self.entry.name
        limit = self.entry.timing.start_timeout
        say(f"Waiting up to {limit:g} s for the device '{name}' to connect")
        if not self._await_contact():
            problem = f"no device connected as '{name}' within {limit:g} s (timing.start_timeout)."
            raise RunError(" ".join([problem, *self.warnings()]))

    def warnings(self) -> list[str]:
        warnings = warnings_of([*self._servers, *self._exchanges])
        if self._has_ignored_set_points:
            warnings.append(
                f"'{self.entry.name}' sent set-points, but they had no effect, since it is not "
                'the controller. That takes an enabled [control] with kind = "external".'
            )
        return warnings

    def registers(self) -> list[dict[str, Any]]:
        units = {signal.name: signal.unit for signal in self.scenario.signals}
        rows = register_layout([(name, units.get(name, "")) for name in self.outputs])
        rows = [{"server": f"estimates of {self.entry.name}"} | row for row in rows]
        if self._set_points:
            named = [(name, self.scenario.set_points[name].unit) for name in self._set_points]
            further = set_point_layout(len(self.outputs), named)
            rows += [{"server": f"set-points of {self.entry.name}"} | row for row in further]
        return rows

    def request(self, sequence: int, tick: int) -> None:
        self._due_sequence = sequence
        if self._is_in_loop:
            self._unanswered.append((sequence, to_seconds(tick)))
        for exchange in self._exchanges:
            exchange.announce(sequence, tick, RunState.RUNNING)

    def receive(self, timeout: float) -> Reply | None:
        try:
            given = self._answers.get(timeout=timeout)
        except queue.Empty:
            return None
        problem = _problem_with(given)
        if problem:
            reply = Reply(
                given.get("sequence", self._due_sequence), Status.INVALID, message=problem
            )
        else:
            reply = self._reply_in(given)
        if self.controller is None and given.get("set_points") is not None:
            self._has_ignored_set_points = True
        seconds = self._take_unanswered(reply.sequence)
        if seconds is None:
            return reply
        if self.controller is None:
            self._to_control = (reply.sequence, seconds, reply.values)
            if self.scenario.clock == "realtime":
                self._ask_controller()
        elif problem:
            self.commands.put(Command(reply.sequence, None, CommandStatus.FAILED, problem))
        else:
            self.commands.put(command_in(given, reply.sequence, self._set_points))
        return reply

    def await_command(self, sequence: int) -> None:
        """In lockstep, ask the controller only now, so that it adds nothing to the latency."""
        self._ask_controller()

    def finish(self) -> None:
        for exchange in self._exchanges:
            exchange.announce(self._due_sequence, 0, RunState.FINISHED)
        time.sleep(_FINISH_TIME)

    def stop(self) -> None:
        """Forget that the device was heard from, since the testbed cannot end it."""
        for contacted in self._contact_flags():
            contacted.clear()
        self._unanswered.clear()

    def close(self) -> None:
        super().close()
        for exchange in self._exchanges:
            exchange.close()

    def _reply_in(self, given: DeviceAnswer) -> Reply:
        outcome, numbers = self._checker.check(self._estimate_in(given))
        compute = _compute_time_in(given)
        answer = Answer(type="estimate", sequence=given["sequence"], compute=compute)
        answer.update(outcome)  # type: ignore[typeddict-item]  # mypy wants all of Answer's keys
        return Reply.of(answer, numbers, len(self.outputs), self._checker.known_names.channel_set)

    def _take_unanswered(self, sequence: int) -> float | None:
        """Return this frame's time if it awaits its answer, and give up the frames before it.

        A second answer, or one to a frame that is not due yet, gets None.
        """
        waiting = self._unanswered
        if not waiting or not waiting[0][0] <= sequence <= waiting[-1][0]:
            return None
        while waiting[0][0] < sequence:
            waiting.popleft()
        return waiting.popleft()[1] if waiting[0][0] == sequence else None

    def _ask_controller(self) -> None:
        request = self._to_control
        self._to_control = None
        if request:
            assert isinstance(self.controller_host, LoneController)
            self.controller_host.ask(*request)

    def _open_socket_exchanges(self) -> None:
        options = self._options
        host = options.host
        modbus = RegisterExchange(
            host,
            options.port,
            options.admit,
            output_count=len(self.outputs),
            set_point_count=len(self._set_points),
            deliver=self._put,
        )
        self._add_exchange(modbus, "modbus", host, modbus.port)
        lines = LineExchange(host, options.json_port, options.admit, self._put)
        self._add_exchange(lines, "json", host, lines.port)

    def _open_mqtt_exchange(self) -> None:
        """Open the exchange over MQTT, if the device reads a sensor over MQTT or asks for it."""
        options = self._options
        mqtt_settings = [each.settings for each in self.protocols if isinstance(each, Mqtt)]
        if not mqtt_settings and options.mqtt_port is None:
            return
        settings = mqtt_settings[0] if mqtt_settings else _DEFAULT_MQTT_SETTINGS
        address = (options.host, options.mqtt_port or 0)
        exchange = MqttExchange(settings, self.entry.name, address, options.admit, self._put)
        broker = settings["broker"] or {"host": options.host, "port": exchange.port}
        endpoint = self._add_exchange(exchange, "mqtt", broker["host"], broker["port"])
        endpoint["topic"] = exchange.estimates_topic

    def _add_exchange(self, exchange: Exchange, protocol: str, host: str, port: int) -> Endpoint:
        endpoint = Endpoint(
            sensor=None, protocol=protocol, host=host, port=port, estimator=self.entry.name
        )
        self._exchanges.append(exchange)
        self.endpoints.append(endpoint)
        return endpoint

    def _estimate_in(self, given: DeviceAnswer) -> Estimate:
        """Return the estimate in an answer. A key whose value is null counts as absent."""
        arguments = {key: given[key] for key in _ESTIMATE_KEYS if given.get(key) is not None}
        for key in ("values", "sigma"):
            if key in arguments:
                arguments[key] = self._by_position(arguments[key])
        return Estimate(**arguments)

    def _by_position(self, numbers: Any) -> Any:
        """Return JSON numbers as a list, with NaN for null. They may be given by output name."""
        if isinstance(numbers, dict) and set(numbers) <= set(self.outputs):
            numbers = [numbers.get(name) for name in self.outputs]
        if isinstance(numbers, list):
            return [math.nan if number is None else number for number in numbers]
        return numbers  # the checker judges anything else

    def _put(self, answer: DeviceAnswer) -> None:
        if not self._answers.full():
            self._answers.put(answer)

    def _contact_flags(self) -> list[threading.Event]:
        flags = [server.contacted for server in self._servers]
        flags += [exchange.contacted for exchange in self._exchanges]
        return flags

    def _await_contact(self) -> bool:
        """Wait until any server hears from the device. Return whether that happened in time."""
        for wait in self._short_waits(self.entry.timing.start_timeout):
            if any(contacted.is_set() for contacted in self._contact_flags()):
                return True
            time.sleep(wait)
        return False


def _problem_with(given: DeviceAnswer) -> str | None:
    """Return why no part of an answer can be used, if that is so."""
    if "sequence" not in given:
        return str(given["problem"])
    for key in given:
        if key not in _KEYS:
            return f"unknown key '{key}'. {suggest(key, _KEYS)}"
    return None


def _compute_time_in(given: DeviceAnswer) -> float:
    """Return the seconds that the device claims for its step, or NaN if it claims none."""
    compute = given.get("compute")
    if isinstance(compute, int | float) and 0 <= compute < _LONGEST_COMPUTE:
        return compute
    return math.nan
