"""Real firmware on this computer, behind a pty and a cable in which faults can be injected."""

import os
import select
import subprocess
import threading
import time
import tty
from contextlib import suppress
from pathlib import Path

from gridloop.c import INCLUDE
from gridloop.c.wire import LIBRARY
from gridloop.c.wire.model_header import MODEL_HEADER, model_header
from gridloop.c.wire.packets import Decoder, Kind, Packet
from tests.support import tool

HERE = Path(__file__).parent
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]


def build_firmware(
    folder,
    setup,
    sources,
    *,
    single=False,
    flags=(),
    source=0,
    control=None,
    port=HERE / "posix_port.c",
):
    """Return a program made of these C files, the wire and a port. `source` is their digest."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / MODEL_HEADER).write_text(model_header(setup, source, control))
    program = folder / "firmware"
    command = [tool("gcc"), "-std=c99", *flags, *(["-DGRIDLOOP_SINGLE"] if single else [])]
    command += [f"-I{path}" for path in (folder, INCLUDE, LIBRARY[0].parent)]
    command += [*sources, LIBRARY[1], port, "-lm", "-o", program]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return program


def at_step(number, fault, kinds=(Kind.FRAME, Kind.ESTIMATE)):
    """Return a filter for a `Board`, which passes its nth packet of a kind through `fault`."""
    seen = 0

    def apply(data):
        nonlocal seen
        packets = [heard for heard in Decoder().feed(data) if isinstance(heard, Packet)]
        if not any(packet.kind in kinds for packet in packets):
            return data
        seen += 1
        return fault(data) if seen == number else data

    return apply


def flip_a_bit(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 0x10 or 1]) + data[middle + 1 :]


class Board:
    """Runs a program behind the pty `path`, within a `with` block.

    - `to_device`, `to_host`: filters from bytes to bytes. They get one packet at a time, with its
      delimiters and any text before it, and may call `reset` or `unplug`.
    - `boot_time`: for so many seconds after each start, it is silent and loses what it is sent.
    - `banner`: what it prints then.
    """

    def __init__(self, program, *, to_device=bytes, to_host=bytes, boot_time=0.0, banner=b""):
        self.to_device = to_device
        self.to_host = to_host
        self._command = [program]
        self._boot_time = boot_time
        self._banner = banner
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        self.path = os.ttyname(self._slave)
        self._process = None
        self._is_plugged = True
        self._wants_reset = True
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *error):
        self.unplug()
        self._thread.join()

    def reset(self, program=None):
        """Start afresh, perhaps with other firmware. A filter's result is then lost."""
        self._command = [program] if program else self._command
        self._wants_reset = True
        return b""

    def unplug(self):
        self._is_plugged = False
        return b""

    def _run(self):
        try:
            while self._is_plugged:
                self._boot()
                self._carry()
                self._power_off()
        finally:
            self._power_off()
            os.close(self._master)
            os.close(self._slave)

    def _boot(self):
        self._wants_reset = False
        end = time.monotonic() + self._boot_time
        while self._is_plugged and time.monotonic() < end:
            if select.select([self._master], [], [], 0.01)[0]:
                os.read(self._master, 4096)
        self._write(self._master, self._banner)
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(self._command, stdin=pipe, stdout=pipe, bufsize=0)
        os.set_blocking(self._process.stdin.fileno(), False)

    def _carry(self):
        output = self._process.stdout.fileno()
        pending = {self._master: b"", output: b""}
        while self._is_plugged and not self._wants_reset:
            for end in select.select(list(pending), [], [], 0.01)[0]:
                data = os.read(end, 65536)
                if not data:  # it has crashed, and a chip would then be silent
                    self._write(self._master, pending.pop(end))
                    continue
                pieces, pending[end] = _whole_packets(pending[end] + data)
                for piece in pieces:
                    if end == output:
                        self._write(self._master, self.to_host(piece))
                    else:
                        self._write(self._process.stdin.fileno(), self.to_device(piece))

    def _write(self, end, data):
        with suppress(BrokenPipeError):
            while data and self._is_plugged and not self._wants_reset:
                if select.select([], [end], [], 0.01)[1]:
                    with suppress(BlockingIOError):
                        data = data[os.write(end, data) :]

    def _power_off(self):
        if self._process:
            with self._process:
                self._process.kill()
            self._process = None


def _whole_packets(data):
    """Return the pieces that end in a packet's second delimiter or are only text, and the rest."""
    pieces = []
    while (start := data.find(0)) >= 0 and (end := data.find(0, start + 1)) >= 0:
        pieces.append(data[: end + 1])
        data = data[end + 1 :]
    return ([*pieces, data], b"") if data and 0 not in data else (pieces, data)
