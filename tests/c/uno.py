"""Builds a firmware's sketch with arduino-builder, and runs it on an emulated Uno."""

import re
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.support import lacking, tool

RAM = 2048  # bytes
_HARDWARE = ("/usr/share/arduino/hardware", "/usr/share/arduino-builder")  # as on Debian


@dataclass
class Uno:
    """`stack` is the most bytes that were in use. It is known once the emulator has ended."""

    address: str
    stack: int = 0


def build_sketch(project, folder, board="uno"):
    """Return the firmware, and its bytes of flash and of static RAM."""
    folder.mkdir(exist_ok=True)
    command = [tool("arduino-builder"), "-fqbn", f"arduino:avr:{board}", "-tools", "/usr/bin"]
    command += [part for path in _HARDWARE for part in ("-hardware", path)]
    # Debian's core needs this macro with Debian's compiler, for any sketch.
    command += ["-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__"]
    (sketch,) = Path(project).resolve().glob("arduino/*/*.ino")
    command += ["-build-path", folder.resolve(), sketch]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    flash, ram = map(int, re.findall(r"uses? (\d+) bytes", result.stdout))
    return folder / f"{sketch.name}.elf", flash, ram


@contextmanager
def emulated_uno(firmware):
    """Yield a running `Uno`."""
    if not Path("/usr/include/simavr").exists():
        lacking("libsimavr-dev")
    program = firmware.with_name("emulated_uno")
    source = Path(__file__).with_name("emulated_uno.c")
    subprocess.run([tool("cc"), "-O2", source, "-lsimavr", "-o", program], check=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([program, firmware], text=True, **pipes) as emulator:

        def told(word):
            return next(line.split()[1] for line in emulator.stdout if line.startswith(word))

        uno = Uno(f"serial://{told('port')}")
        yield uno
        emulator.stdin.close()
        uno.stack = int(told("stack"))
