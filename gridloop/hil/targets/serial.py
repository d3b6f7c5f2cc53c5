"""The target `serial://`: firmware at the other end of a serial line.

An agent on a thread of the testbed builds the frames, and its estimator is the wire's adapter.
A controller in C is a part of the firmware. One in Python runs in that agent.
"""

import shlex
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import serial

from gridloop.c.setup import Setup, setup_of
from gridloop.c.wire.adapter import SerialEstimator
from gridloop.c.wire.control_handshake import ControlFirmwareError, WantedController
from gridloop.c.wire.digests import source_digest
from gridloop.c.wire.handshake import REBUILD
from gridloop.core.control import CONTROL
from gridloop.core.errors import EstimatorLostError, OptionError
from gridloop.core.hosts import HostDescription
from gridloop.core.options import within
from gridloop.hil.agent.loading import Finder, Preset
from gridloop.hil.agent.messages import EstimatorRequest
from gridloop.hil.boards.serial_port import PortError, close_port, describe_device, open_port
from gridloop.hil.targets.base import TargetLostError
from gridloop.hil.targets.baud_rate import baud_rate_warning, control_baud_rate_warning
from gridloop.hil.targets.inline import InlineTarget
from gridloop.hil.targets.on_device import ControllerOnDevice, EstimatorOnDevice
from gridloop.models.base import Model, rebuild_model
from gridloop.results.storage.manifest import SerialCounts
from gridloop.scenarios.firmware import control_setup_of
from gridloop.scenarios.scenario import EstimatorEntry, ProgramEntry, Scenario
from gridloop.scenarios.serial_address import SerialAddress
from gridloop.scenarios.user_code import UserCode


class SerialTarget(InlineTarget):
    """Runs an estimator in C on a microcontroller.

    A subclass whose port has no `address` overrides `_open_port` and `_describe_device`, and may
    extend `prepare`, `_close_port` and `finish`.
    """

    can_return = True
    times_controller = True
    """Whether the device's timer tells how long its controller takes."""

    def __init__(
        self, scenario: Scenario, entry: EstimatorEntry, address: SerialAddress | None = None
    ) -> None:
        super().__init__(scenario, entry)
        assert entry.code is not None and entry.code.build is not None
        self.code = entry.code
        self.build = entry.code.build
        self.address = address
        self.computer = address.port if address else None
        self.port: serial.Serial | None = None
        self.adapter: SerialEstimator | None = None
        """That of the last start which succeeded."""
        self.echoed = []  # the samples are decoded in this process
        # The adapter keeps the time limit, for a step and again after a reset, and knows the cause.
        self.patience = 2 * entry.timing.timeout + 1
        self._busy_wait = False
        self._adapters: list[SerialEstimator] = []
        self._stopping = threading.Event()
        self._warnings: dict[str, None] = {}

    @cached_property
    def model(self) -> Model:
        """The estimator's model, as an agent would rebuild it."""
        description = self.scenario.model_description(self.entry.name)
        return rebuild_model(description, self.scenario.model.cls)

    @cached_property
    def setup(self) -> Setup:
        """What the firmware must be built for. Raises `OptionError`."""
        entry = self.entry
        with within("estimators", entry.name):
            return setup_of(self.model, entry.options, 1 / entry.timing.rate, self.build.parameters)

    @cached_property
    def control_setup(self) -> Setup | None:
        """The same for its controller, or None if the firmware needs none."""
        return control_setup_of(self.scenario, self.entry, self.model)

    @property
    def _control_code(self) -> UserCode:
        assert self.entry.control is not None and self.entry.control.code is not None
        return self.entry.control.code

    def _open_port(self) -> serial.Serial:
        """Return the open port, for each `start`. Raises `TargetLostError`."""
        assert self.address is not None
        try:
            return open_port(self.address)
        except PortError as error:
            raise TargetLostError(f"could not open its port: {error}") from None

    def _close_port(self) -> None:
        """Close the port if it is open, for each `stop`."""
        port = self.port
        self.port = None
        if port is not None:
            close_port(port)

    def _describe_device(self) -> HostDescription:
        """Return `host`, once the handshake is done."""
        assert self.address is not None and self.adapter is not None
        return describe_device(self.address, self.adapter.welcome)

    def start(self) -> None:
        self._stopping = threading.Event()
        if self._abandoned.is_set():
            raise TargetLostError("was given up")
        self.port = self._open_port()
        adapter = self._shake_hands(self.port)
        if self.adapter is None:
            self._warn_of_firmware(adapter)
        elif _identity(adapter) != _identity(self.adapter):
            raise TargetLostError("came back with other firmware")
        self.adapter = adapter
        self._adapters.append(adapter)
        super().start()
        self.host = self._describe_device()

    def attach(self, say: Callable[[str], None]) -> None:
        for text in self._warnings:
            say(text)

    def finish(self) -> None:
        device = self.host
        super().finish()  # which adds the load and the temperature of this computer
        self.host = device

    def abandon(self) -> None:
        super().abandon()
        self._stopping.set()

    def stop(self) -> None:
        self._stopping.set()
        if self.port is not None:
            with suppress(OSError):
                self.port.cancel_write()  # a device that takes no bytes would hold up the agent
        try:
            super().stop()
            if self.adapter is not None and self.port is not None:
                self.adapter.log_the_rest()
        finally:
            self._close_port()

    def hang_advice(self) -> str:
        return ""

    def warnings(self) -> list[str]:
        return list(self._warnings)

    def serial_counts(self) -> SerialCounts:
        counts = [adapter.counts for adapter in self._adapters]
        return SerialCounts(
            gaps=sum(each.gaps for each in counts),
            corrupt_packets=sum(each.corrupt_packets for each in counts),
            resets=sum(each.resets for each in counts),
        )

    def _shake_hands(self, port: serial.Serial) -> SerialEstimator:
        setup = self.setup
        controller = None
        if self.control_setup:
            assert self._control_code.build is not None
            controller = WantedController(self.control_setup, self._control_code.build.precision)
        try:
            return SerialEstimator(
                port,
                setup,
                timeout=self.entry.timing.timeout,
                start_timeout=self.entry.timing.start_timeout,
                sigmas=self.model.sigmas,
                precision=self.build.precision,
                log=lambda text: self.log.write(text.encode(errors="replace")),
                stop=self._stopping,
                controller=controller,
            )
        except EstimatorLostError as error:
            raise TargetLostError(str(error)) from None
        except OptionError as error:
            problem = error.problem.replace(REBUILD, self._rebuilding())
            is_controllers = isinstance(error, ControlFirmwareError)
            table = (CONTROL,) if is_controllers else ("estimators", self.entry.name)
            raise OptionError((*table, *error.key), problem) from None

    def _rebuilding(self) -> str:
        """Return how to get firmware for this run, as a sentence without its full stop."""
        document = self.scenario.document
        is_file = document.files and document.given is None
        source = shlex.quote(str(document.files[0])) if is_file else "SCENARIO"
        return (
            f"Write it again with `gridloop firmware {source} --out DIR` and this run's --set and "
            "--seed, then build and flash it"
        )

    def _warn_of_firmware(self, adapter: SerialEstimator) -> None:
        if self.address is None:
            return
        welcome = adapter.welcome
        controller = adapter.control_welcome
        self._warn_of_source(self.code, welcome.source)
        if controller:
            self._warn_of_source(self._control_code, controller.source)
        if self.scenario.clock == "realtime":
            line = (self.entry, self.setup, self.address.baud, welcome)
            self._warn(baud_rate_warning(*line))
            if controller:
                self._warn(control_baud_rate_warning(*line, controller))

    def _warn_of_source(self, code: UserCode, built_from: int) -> None:
        contents = (path.read_bytes() for path in code.contents().values())
        if built_from not in (0, source_digest(contents)):
            self._warn(
                f"'{self.entry.name}': the firmware was made from another version of "
                f"{code.source.name} or of its other files, so the scores are not those of "
                f"the code in the run folder. {self._rebuilding()}."
            )

    def _warn(self, text: str | None) -> None:
        if text:
            self._warnings[text] = None

    def _request_for(self, program: ProgramEntry) -> EstimatorRequest:
        if program is not self.entry and self.control_setup is None:
            return super()._request_for(program)
        return EstimatorRequest(kind=program.kind, options={}, requires=[])

    def _finder(self) -> Finder:
        find_in_python = super()._finder()
        device = {"adapter": self.adapter, "news": self.news}

        def find(request: EstimatorRequest) -> type | Preset:
            if "role" not in request:
                return Preset(EstimatorOnDevice, device)
            if self.control_setup is None:
                return find_in_python(request)
            return Preset(ControllerOnDevice, device | {"is_timed": self.times_controller})

        return find


def _identity(adapter: SerialEstimator) -> object:
    return adapter.welcome, adapter.control_welcome
