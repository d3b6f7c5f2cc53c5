"""Reads the user's boards from `boards.toml`. A scenario's `target` may name one of them."""

import os
import re
from pathlib import Path

from platformdirs import user_config_path
from pydantic import field_validator, model_validator

from gridloop.core.errors import InputError, OptionError
from gridloop.core.options import Options, validate
from gridloop.core.text import is_unicode
from gridloop.scenarios.files import read_toml
from gridloop.scenarios.serial_address import SCHEME, SerialAddress

SSH_FORMAT = 1
"""The format of a list that holds only SSH boards. Every version of gridloop reads it."""
FORMAT = 2
"""The format of a list that holds a serial board."""
RESERVED = ("local", "inline", "external")
"""The names of the built-in targets, which no board may have."""
SSH_PORT = 22

_ONLY_FOR_SSH = ("python", "direct", "identity", "ssh_options")
# Neither part can start with a dash, so neither can pass for an option of ssh.
_ADDRESS = re.compile(
    r"ssh://"
    r"(?:(?P<user>\w[\w.-]*)@)?"
    r"(?P<host>\w[\w.-]*|\[[0-9a-fA-F:.]+(?:%\w+)?\])"  # a name, IPv4, or IPv6 in brackets
    r"(?::(?P<port>\d+))?/?"
)


class Board(Options):
    """A Linux computer that is reached over SSH, or a microcontroller on a serial line.

    `add_board` and `list_boards` return it. It cannot be changed. Constructing one with a bad
    address raises `ValueError`. A serial board has only an address and a description.
    """

    address: str
    """`ssh://USER@HOST:PORT` or `serial://DEVICE?baud=RATE`. What an SSH address leaves out comes
    from the user's SSH configuration."""
    python: str = "python3"
    """The board's Python interpreter: a command, or a path."""
    direct: bool = False
    """Whether its traffic bypasses the SSH tunnel, unless a scenario says otherwise."""
    identity: str | None = None
    """The file of the SSH key, as for `ssh -i`."""
    ssh_options: list[str] = []
    """Further settings, each as `KEY=VALUE`, as for `ssh -o`."""
    description: str = ""
    """Its Python version and architecture, or its kind of serial port, when it was added."""

    @field_validator("address")
    @classmethod
    def _is_an_address(cls, address: str) -> str:
        if address.startswith(SCHEME):
            try:
                SerialAddress.parse(address)
            except InputError as error:
                raise ValueError(str(error)) from None
            return address
        match = _ADDRESS.fullmatch(address)
        if match is None or not 0 < int(match["port"] or SSH_PORT) < 65536:
            raise ValueError(
                "should be ssh://USER@HOST or ssh://USER@HOST:PORT, with no password, "
                "or a serial port such as serial:///dev/ttyACM0"
            )
        return address

    @model_validator(mode="after")
    def _suits_its_address(self) -> "Board":
        for key in _ONLY_FOR_SSH if self.is_serial else ():
            if getattr(self, key) != Board.model_fields[key].default:
                raise OptionError((key,), "only an SSH board takes this, and this one is serial")
        return self

    @property
    def is_serial(self) -> bool:
        """Whether it is a microcontroller on a serial line."""
        return self.address.startswith(SCHEME)

    def part(self, name: str) -> str | None:
        """Return the address's `user`, `host` or `port`, or None if it leaves that part out."""
        match = _ADDRESS.fullmatch(self.address)
        return match[name].strip("[]") if match and match[name] else None


class _BoardsFile(Options):
    """The content of `boards.toml`."""

    format: int = FORMAT
    boards: dict[str, Board] = {}


def config_folder() -> Path:
    """Return the folder of the user's settings, which `GRIDLOOP_CONFIG` can override."""
    return Path(os.environ.get("GRIDLOOP_CONFIG") or user_config_path("gridloop", appauthor=False))


def list_boards() -> dict[str, Board]:
    """Return the remembered boards by name. This contacts none of them.

    Raises `InputError` if `boards.toml` in the user's configuration folder cannot be read.
    """
    path = config_folder() / "boards.toml"
    if not path.exists():
        return {}
    table = read_toml(path, str(path))
    if not is_unicode(path):  # a wrong guess at its encoding would be written back
        raise InputError(f"{path} is not UTF-8: save it with that encoding.")
    try:
        if table.get("format", FORMAT) not in (SSH_FORMAT, FORMAT):
            problem = f"this gridloop reads format {SSH_FORMAT} and format {FORMAT}. Upgrade it."
            raise OptionError(("format",), problem)
        return validate(_BoardsFile, table).boards
    except OptionError as error:
        raise InputError(f"{path}: {error}") from None
