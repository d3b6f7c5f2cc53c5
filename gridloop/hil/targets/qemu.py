"""The target `qemu://cortex-m4`: the firmware of `gridloop firmware`, on an emulated chip."""

import math
import socket
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import cast

import serial

from gridloop.c.firmware.cortex_m4 import (
    Built,
    ControllerBuildError,
    build_firmware,
    cortex_m4_files,
)
from gridloop.c.firmware.cortex_m4.emulator import BOARD, Emulator, require_qemu
from gridloop.c.firmware.cortex_m4.reports import STILL_RUNNING
from gridloop.c.firmware.cortex_m4.socket_port import SocketPort
from gridloop.c.firmware.folder import write_project
from gridloop.core.control import CONTROL
from gridloop.core.errors import InputError
from gridloop.core.hosts import HostDescription
from gridloop.core.options import within
from gridloop.hil.targets.base import TargetLostError
from gridloop.hil.targets.reply import Reply
from gridloop.hil.targets.serial import SerialTarget
from gridloop.results.storage.manifest import Memory
from gridloop.scenarios.firmware import parts_of
from gridloop.scenarios.scenario import EstimatorEntry, Scenario

CORTEX_M4 = "qemu://cortex-m4"


class QemuTarget(SerialTarget):
    """Builds the firmware, runs it under QEMU, and counts its instructions and its memory."""

    can_return = False
    times_controller = False  # an emulated second is not a chip's

    def __init__(self, scenario: Scenario, entry: EstimatorEntry) -> None:
        if entry.target != CORTEX_M4:
            raise InputError(f"'{entry.target}' cannot be emulated. The only chip is {CORTEX_M4}.")
        super().__init__(scenario, entry)
        self._project: TemporaryDirectory[str] | None = None
        self._built: Built | None = None
        self._emulator: Emulator | None = None
        self._wire: SocketPort | None = None
        self._most_heap = 0  # bytes, over all starts
        self._most_stack = 0  # bytes

    def prepare(self, say: Callable[[str], None]) -> None:
        parts = parts_of(self.entry, self.setup, self.control_setup)
        with within("estimators", self.entry.name):
            require_qemu()
        self._project = TemporaryDirectory(prefix="gridloop-firmware-")
        try:
            write_project(Path(self._project.name), cortex_m4_files(parts), inputs=())
            self._built = build_firmware(parts, Path(self._project.name))
        except BaseException as error:
            self._project.cleanup()
            is_controllers = isinstance(error, ControllerBuildError)
            with within(*((CONTROL,) if is_controllers else ("estimators", self.entry.name))):
                raise
        self.log.write(self._built.warnings.encode())

    def start(self) -> None:
        try:
            super().start()
        except TargetLostError as error:
            raise self._explained(error) from None

    def receive(self, timeout: float) -> Reply | None:
        assert self._emulator is not None
        try:
            reply = super().receive(timeout)
        except TargetLostError as error:
            raise self._explained(error) from None
        if reply is not None:
            reply.instructions = self._emulator.instructions_of(reply.sequence)
            reply.compute = math.nan  # an emulated second is not a chip's
        return reply

    def finish(self) -> None:
        super().finish()
        assert self._emulator is not None and self._emulator.linked is not None
        if used := self._emulator.heap_and_stack():
            heap, stack = used
            flash, variables = self._emulator.linked
            self._most_heap = max(self._most_heap, heap)
            self._most_stack = max(self._most_stack, stack)
            ram = variables + self._most_heap
            self.memory = Memory(flash=flash, ram=ram, stack=self._most_stack)

    def close(self) -> None:
        try:
            super().close()
        finally:
            if self._project is not None:
                self._project.cleanup()

    def _open_port(self) -> serial.Serial:
        assert self._built is not None and self._project is not None
        ours, boards = socket.socketpair()
        self._wire = SocketPort(ours)
        with boards:
            try:
                emulator = Emulator(
                    self._built.path, boards.fileno(), Path(self._project.name), self.log.write
                )
            except OSError as error:
                raise TargetLostError(f"could not start QEMU: {error}") from None
        self._emulator = emulator
        for wait in self._short_waits(self.entry.timing.start_timeout):
            is_running = emulator.follow(wait)
            if emulator.linked:
                self.memory = Memory(flash=emulator.linked[0], ram=None, stack=None)
                return cast(serial.Serial, self._wire)  # it has all that is used of one
            if not is_running:
                break
        raise TargetLostError("did not start within timing.start_timeout")

    def _close_port(self) -> None:
        self.port = None
        if self._emulator is not None:
            self._emulator.close()
        if self._wire is not None:
            self._wire.close()

    def _describe_device(self) -> HostDescription:
        assert self._built is not None
        return HostDescription(
            model=f"Cortex-M4, emulated by QEMU as {BOARD}",
            machine="armv7e-m",
            precision=self.build.precision or "single",
            compiler=self._built.compiler,
        )

    def _explained(self, error: TargetLostError) -> TargetLostError:
        """Replace what the wire has seen, such as a closed port, by what happened on the chip."""
        if self._emulator is None or self._abandoned.is_set():
            return error
        cause = self._emulator.diagnose()
        if cause is None:
            return error
        if cause.startswith(STILL_RUNNING):
            time_limit = str(error).partition(". ")[0]
            return type(error)(f"{time_limit}, and {cause}")
        if self._emulator.linked is None:
            cause += f". QEMU said:\n{self.log.tail().strip()}"
        return type(error)(cause)
