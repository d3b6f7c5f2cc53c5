"""Runs a firmware under QEMU, and follows what it prints and reports."""

import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryFile

from gridloop.c.firmware.cortex_m4.reports import ICOUNT_SHIFT, cause_in, instructions_in
from gridloop.core.errors import OptionError

PROGRAM = "qemu-system-arm"
BOARD = "mps2-an386"

_READ_SIZE = 1 << 16  # bytes
_ANSWER_TIMEOUT = 5.0  # s, for what takes the firmware a few milliseconds
_POLL_EVERY = 0.02  # s
_NO_NETWORK = b"qemu-system-arm: warning: nic lan9118.0 has no peer\n"  # which is as intended
# Its input is a pipe that closes however the testbed ends. It then kills its process group.
_WATCHDOG = ("/bin/sh", "-c", 'read line; rm -rf -- "$1"; kill -KILL 0', "watchdog")


def require_qemu() -> None:
    """Raise `OptionError`, for an estimator's `kind`, if QEMU cannot be run here."""
    if sys.platform == "win32":
        raise OptionError(("kind",), "the emulator needs Linux or macOS. On Windows, use WSL.")
    if shutil.which(PROGRAM) is None:
        is_mac = sys.platform == "darwin"
        install = "brew install qemu" if is_mac else "sudo apt install qemu-system-arm"
        raise OptionError(("kind",), f"`{PROGRAM}` is missing. Install it with `{install}`.")


class Emulator:
    """One process of QEMU. Its methods may be called from any thread.

    - `wire`: the file descriptor of the board's end of the serial line. The caller closes it.
    - `scratch`: a folder to remove if the testbed is killed.
    - `log`: gets what the firmware and QEMU print.
    """

    def __init__(
        self, firmware: Path, wire: int, scratch: Path, log: Callable[[bytes], None]
    ) -> None:
        self.linked: tuple[int, ...] | None = None
        """The bytes of flash and of static RAM, once the firmware has started."""
        self._firmware = firmware
        self._log = log
        self._lock = threading.RLock()
        self._unread = b""
        self._printed = 0  # bytes
        self._counts: dict[int, int] = {}
        self._used: tuple[int, ...] | None = None
        self._cause: str | None = None
        self._has_ended = False
        with ExitStack() as cleanup:
            # A file is always ready, so the instructions that print do not depend on any reader.
            self._output = cleanup.enter_context(TemporaryFile("a+b", buffering=0))
            self._monitor, monitors_end = socket.socketpair()
            cleanup.enter_context(self._monitor)
            with monitors_end:
                watchdog = subprocess.Popen(
                    [*_WATCHDOG, str(scratch)], stdin=subprocess.PIPE, process_group=0
                )
                cleanup.enter_context(watchdog)
                cleanup.callback(watchdog.kill)
                self._process = subprocess.Popen(
                    _command(firmware, wire, monitors_end.fileno()),
                    stdin=subprocess.DEVNULL,
                    stdout=self._output,
                    stderr=self._output,
                    pass_fds=(wire, monitors_end.fileno()),
                    process_group=watchdog.pid,
                )
            cleanup.callback(self._copy_output)
            cleanup.callback(self._process.wait)
            cleanup.callback(self._process.kill)
            self._cleanup = cleanup.pop_all()

    def follow(self, timeout: float = 0.0) -> bool:
        """Take in what the firmware has sent. Return whether QEMU is still running."""
        with self._lock:
            while not self._has_ended and select.select([self._monitor], [], [], timeout)[0]:
                timeout = 0.0
                data = b""
                with suppress(ConnectionError):
                    data = self._monitor.recv(_READ_SIZE)
                self._has_ended = not data
                *lines, self._unread = (self._unread + data).split(b"\n")
                for line in lines:
                    self._take(line.decode(errors="replace"))
            if self.linked or self._has_ended:  # until then, QEMU may be amid its own warning
                self._copy_output()
            return not self._has_ended

    def instructions_of(self, sequence: int) -> int | None:
        """Return the count of a step that has been answered, or None if the step never ran."""
        with self._lock:
            self.follow()  # the firmware reports a step before it answers
            return self._counts.pop(sequence % 2**32, None)

    def heap_and_stack(self) -> tuple[int, ...] | None:
        """Ask for the most bytes that the firmware has used of each. This stops a busy one."""
        self._used = None
        with suppress(OSError):
            self._monitor.send(b"?")
        deadline = time.monotonic() + _ANSWER_TIMEOUT
        while self.follow(_POLL_EVERY) and self._used is None and time.monotonic() < deadline:
            pass
        return self._used

    def diagnose(self) -> str | None:
        """Return why the firmware does not answer, to follow the word "it". None if it is idle."""
        self.heap_and_stack()
        if self._cause or not self._has_ended:
            return self._cause
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_ANSWER_TIMEOUT)
        status = self._process.returncode
        if status is not None and status < 0:
            return f"lost QEMU, which ended with signal {-status} ({signal.strsignal(-status)})"
        if status:
            return f"lost QEMU, which ended with status {status}"
        return "reset its chip, or QEMU was told to end"

    def close(self) -> None:
        """End QEMU. This may be called more than once."""
        with self._lock:
            self._has_ended = True
            self._cleanup.close()

    def _take(self, line: str) -> None:
        word, _, rest = line.partition(" ")
        with suppress(ValueError, TypeError):  # an estimator may have overwritten any memory
            if word in ("exception", "abort", "assertion"):
                self._cause = cause_in(word, rest, self._firmware)
                return
            numbers = tuple(int(number, 16) for number in rest.split())
            if word == "step":
                self._counts[numbers[0]] = instructions_in(*numbers[1:])
            elif word == "start":
                self.linked = numbers
            elif word == "memory":
                self._used = numbers

    def _copy_output(self) -> None:
        if self._output.closed:
            return
        while data := os.pread(self._output.fileno(), _READ_SIZE, self._printed):
            self._printed += len(data)
            self._log(data.replace(_NO_NETWORK, b""))


def _command(firmware: Path, wire: int, monitor: int) -> list[str]:
    return [
        *(PROGRAM, "-M", BOARD, "-kernel", str(firmware), "-icount", f"shift={ICOUNT_SHIFT}"),
        *("-nodefaults", "-no-user-config", "-no-reboot"),
        *("-display", "none", "-monitor", "none", "-nic", "none"),
        *("-chardev", f"socket,id=wire,fd={wire}", "-serial", "chardev:wire"),
        *("-chardev", "stdio,id=log,signal=off", "-serial", "chardev:log"),
        *("-chardev", f"socket,id=reports,fd={monitor}", "-serial", "chardev:reports"),
    ]
