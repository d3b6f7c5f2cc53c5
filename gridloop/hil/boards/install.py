"""Installs this very version of the agent on a board, and checks it again before every run."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import gridloop
from gridloop.core.options import validate
from gridloop.core.registry import CONTROLLERS, ESTIMATORS, MODELS, PROTOCOLS
from gridloop.hil.boards.inventory import check_name, remember
from gridloop.hil.boards.on_board import InstallRequest, ProbeRequest, digest, files_under
from gridloop.hil.boards.packages import AGENT_REQUIRES, Resolver
from gridloop.hil.boards.platforms import Platform
from gridloop.hil.boards.serial_port import existing_ports, usb_name
from gridloop.hil.boards.ssh import install_on_board, probe_board
from gridloop.scenarios.boards import Board, list_boards
from gridloop.scenarios.serial_address import SerialAddress

# Never the plants.
_AGENT_PARTS = ("core", "models", "estimators", "controllers", "network", "c", "hil/agent")
# An option such as IdentityFile=key, whose path is relative, unquoted and has no leading token.
_RELATIVE_FILE_OPTION = re.compile(r"(\w+File)=([^\s\"'~%$/][^\s\"']*)", re.IGNORECASE)


@dataclass(frozen=True)
class Installation:
    """An agent that is ready to be launched on a board."""

    platform: Platform
    paths: list[str]
    """The folders from which the agent imports."""
    ssh_connection: list[str]
    """As the board sees them: this machine's address and port, and then its own."""


def add_board(
    name: str,
    address: str,
    *,
    python: str = "python3",
    direct: bool = False,
    identity: str | Path | None = None,
    ssh_options: Sequence[str] = (),
    say: Callable[[str], None] = lambda text: None,
) -> Board:
    """Remember and return a board. On an SSH board, install the agent in the user's home folder.

    - `name`: the name by which a scenario's `target` refers to it. It may have up to 64 letters,
      digits, `.`, `_` and `-`. An earlier board of this name is replaced.
    - `address`: `ssh://USER@HOST:PORT`. The user and the port may be left out. For a
      microcontroller it is `serial://DEVICE?baud=RATE`, and the next four arguments do not apply.
      Its port is not opened, so it need not be plugged in or hold firmware yet.
    - `python`: the board's Python interpreter, of version 3.11 or newer.
    - `direct`: whether its traffic bypasses the SSH tunnel, unless a scenario says otherwise.
    - `identity`: the file of the SSH key, as for `ssh -i`.
    - `ssh_options`: further settings, each as `KEY=VALUE`, as for `ssh -o`.
    - `say`: is called with a line of text for each slow step.

    Raises `InputError` for a bad name or address, or if the list of boards cannot be read or
    written. Raises `RunError` if the board cannot be reached, or the agent cannot be installed.
    """
    check_name(name)
    list_boards()  # so that a damaged list fails before the slow installation
    table = {
        "address": address,
        "python": python,
        "direct": direct,
        "identity": None if identity is None else str(Path(identity).expanduser().resolve()),
        "ssh_options": [_with_absolute_path(option) for option in ssh_options],
    }
    board = validate(Board, table)
    if board.is_serial:
        description = _serial_description(SerialAddress.parse(address), say)
    else:
        description = str(prepare_board(board, [], say).platform)
    board = board.model_copy(update={"description": description})
    remember(name, board)
    return board


def _serial_description(address: SerialAddress, say: Callable[[str], None]) -> str:
    if address.device.startswith("/") and not Path(address.device).is_char_device():
        say(f"There is no serial port {address.device} at present. {existing_ports()}")
    return f"{usb_name(address) or 'serial device'} at {address.baud} baud"


def prepare_board(
    board: Board, requires: Sequence[str], say: Callable[[str], None]
) -> Installation:
    """Send whatever is missing, outdated or altered, including the packages in `requires`.

    When nothing is, this takes one short connection. Raises `BoardError`.
    """
    agent = agent_files()
    agent_digest = digest(agent)
    facts = probe_board(board, ProbeRequest(action="probe", agent=agent_digest))
    with TemporaryDirectory() as downloads:
        packages = Resolver(facts, Path(downloads), say).resolve(requires, AGENT_REQUIRES)
        paths = [facts["agent_folder"], *(package.folder for package in packages)]
        files = {package.wheel.name: package.wheel for package in packages if package.wheel}
        if not facts["agent_intact"]:
            files |= {f"agent/{place}": path for place, path in agent.items()}
        if files:
            say(f"Installing the agent on {board.address}")
            request = InstallRequest(
                action="install", agent=agent_digest, paths=paths, imports=_agent_modules()
            )
            install_on_board(board, request, files)
    return Installation(
        platform=Platform.of(facts), paths=paths, ssh_connection=facts["ssh_connection"]
    )


def agent_files() -> dict[str, Path]:
    """Return the files of gridloop that a board gets, by their paths from `gridloop/` on."""
    package = Path(gridloop.__file__).parent
    files = {f"gridloop/{name}": package / name for name in ("__init__.py", "hil/__init__.py")}
    for part in _AGENT_PARTS:
        files |= files_under(package / part, package.parent)
    return files


def _agent_modules() -> list[str]:
    """Return the agent's main module, and those of all built-in kinds that it may look up."""
    modules = ["gridloop.hil.agent.session"]
    for registry in (MODELS, PROTOCOLS, ESTIMATORS, CONTROLLERS):
        modules += [reference.partition(":")[0] for reference in registry.built_in.values()]
    return modules


def _with_absolute_path(option: str) -> str:
    """Make an SSH option's file absolute, since the board will be used from other folders."""
    match = _RELATIVE_FILE_OPTION.fullmatch(option)
    if match is None or match[2] == "none":
        return option
    return f'{match[1]}="{Path(match[2]).resolve()}"'
