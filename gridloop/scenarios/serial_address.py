"""The address of a microcontroller on a serial line: `serial://DEVICE?baud=RATE`."""

import os
import re
from dataclasses import dataclass

from gridloop.core.errors import InputError

SCHEME = "serial://"
DEFAULT_BAUD = 115200

_HIGHEST_BAUD = 100_000_000
_EXAMPLES = "serial:///dev/ttyACM0?baud=115200 or serial://COM3"
_WINDOWS_PORT = re.compile(r"COM[1-9][0-9]*", re.IGNORECASE)


@dataclass(frozen=True)
class SerialAddress:
    """A serial port, and its speed."""

    device: str
    """A full path, or a port of Windows such as `COM3`."""
    baud: int

    @classmethod
    def parse(cls, address: str) -> "SerialAddress":
        """Read an address that begins with `serial://`, or raise `InputError`."""
        device, _, query = address.removeprefix(SCHEME).partition("?")
        if _WINDOWS_PORT.fullmatch(device):
            device = device.upper()
        elif not (device.startswith("/") and device.strip("/") and device.isprintable()):
            raise InputError(
                f"'{address}' names no serial port. Give its full path, which makes three slashes, "
                f"or its name on Windows, as in {_EXAMPLES}"
            )
        return cls(device=device, baud=_baud(query))

    @property
    def port(self) -> str:
        """The device without any symbolic link, so that all names of one port give the same."""
        return os.path.realpath(self.device) if self.device.startswith("/") else self.device


def _baud(query: str) -> int:
    parameters = [part.partition("=") for part in query.split("&") if part]
    for name, _, _ in parameters:
        if name != "baud":
            raise InputError(
                f"a serial address has no parameter '{name}'. The only one is baud, as in "
                f"?baud={DEFAULT_BAUD}. The line always has 8 data bits, no parity and 1 stop bit."
            )
    if len(parameters) > 1:
        raise InputError("a serial address can give baud only once")
    text = parameters[0][2] if parameters else str(DEFAULT_BAUD)
    if not re.fullmatch(r"[1-9][0-9]{0,8}", text) or int(text) > _HIGHEST_BAUD:
        raise InputError(
            f"baud should be a whole number from 1 to {_HIGHEST_BAUD}, such as {DEFAULT_BAUD}, "
            f"but is '{text}'"
        )
    return int(text)
