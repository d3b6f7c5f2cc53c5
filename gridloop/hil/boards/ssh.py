"""Runs `on_board` on a board through the system's OpenSSH client.

Using that client means that the user's keys, known hosts and SSH configuration apply.
"""

import io
import json
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from gridloop.core.arguments import argument
from gridloop.core.errors import RunError
from gridloop.hil.boards import on_board
from gridloop.hil.boards.on_board import BoardFacts, InstallRequest, ProbeRequest, Request
from gridloop.scenarios.boards import Board

SSH_FAILED = 255
"""The exit status of ssh when it has failed itself, or its command was killed."""
NO_TUNNEL = "remote port forwarding failed for listen port 0"
"""What ssh prints if the board refuses one of our tunnels."""

_COMMAND_NOT_RUN = (126, 127)  # a shell's statuses for "not executable" and "not found"
_PROBE_TIMEOUT = 60.0  # s
_INSTALL_TIMEOUT = 1200.0  # s
_FINGERPRINT_TIME = 300.0  # s more, in which the user can check a new host key
_LONGEST_QUOTE = 300  # characters

_SCRIPT = Path(on_board.__file__).read_bytes()
# Reads the script from standard input and runs it. Python 2 gets far enough to tell its version.
_BOOTSTRAP = (
    "import sys,os;"
    'sys.version_info<(3,11) and sys.exit("gridloop-old-python %d.%d"%sys.version_info[:2]);'
    "sys.path[:]=[p for p in sys.path if p];"
    f'exec(b"".join(os.read(0,1) for _ in range({len(_SCRIPT)})))'
)
_SETTINGS = (
    "NoHostAuthenticationForLocalhost=no",
    "PasswordAuthentication=no",
    "KbdInteractiveAuthentication=no",
    "ConnectTimeout=10",
    "ServerAliveInterval=5",
    "ServerAliveCountMax=3",
    "ControlPath=none",  # forwarded ports must end with the run
    "ExitOnForwardFailure=no",  # a user's own forward may be in use; ours give `NO_TUNNEL`
    "ClearAllForwardings=no",
    "RemoteCommand=none",
    "LogLevel=INFO",  # at which ssh tells the ports that it was given
)
# These would keep ssh from running the script. OpenSSH knows them from version 8.7 on.
_NEWER_SETTINGS = ("SessionType=default", "StdinNull=no", "ForkAfterAuthentication=no")


class BoardError(RunError):
    """A board cannot be reached or prepared. The message is one sentence with the remedy."""


def command(board: Board, forwards: Sequence[int] = (), ask: bool = False) -> list[str]:
    """Return the command that starts `on_board` there. Its input must be `request_bytes`.

    Each of this machine's ports in `forwards` is reached from a free port on the board's loopback.
    With `ask`, ssh asks the user about an unknown host key; otherwise it refuses that key.
    """
    ssh = shutil.which("ssh")
    if ssh is None:
        raise BoardError("this machine has no `ssh` command: install the OpenSSH client.")
    host_key_check = ["StrictHostKeyChecking=yes", "BatchMode=yes"]
    if ask:
        host_key_check = ["StrictHostKeyChecking=ask"]
    arguments = [ssh, "-T", "-x", "-a"]  # no terminal, and no forwarding of X11 or the key agent
    # The first value of a setting wins, so nothing of the user's can turn the host key check off.
    settings = [*host_key_check, *_SETTINGS, *_newer_settings(ssh)]
    if not forwards:  # the user's own forwards would only be in the way
        settings.insert(0, "ClearAllForwardings=yes")
    for setting in (*settings, *board.ssh_options):
        arguments += ["-o", setting]
    if board.identity:
        arguments += ["-i", board.identity, "-o", "IdentitiesOnly=yes"]
    for flag, value in (("-l", board.part("user")), ("-p", board.part("port"))):
        if value:
            arguments += [flag, value]
    for port in forwards:
        arguments += ["-R", f"127.0.0.1:0:127.0.0.1:{port}"]
    remote_command = f"exec {_quoted_path(board.python)} -u -c {shlex.quote(_BOOTSTRAP)}"
    return [*arguments, "--", str(board.part("host")), remote_command]


@cache
def _newer_settings(ssh: str) -> tuple[str, ...]:
    """Return those settings if this ssh knows them. `IgnoreUnknown` would displace the user's."""
    options = [f"-o{setting}" for setting in _NEWER_SETTINGS]
    trial = subprocess.run([ssh, *options, "-V"], stdin=subprocess.DEVNULL, capture_output=True)
    return _NEWER_SETTINGS if trial.returncode == 0 else ()


def request_bytes(request: Request, files: Mapping[str, Path | bytes] | None = None) -> bytes:
    """Return the input for `command`: the script, the request, and an archive of the files."""
    archive = b"" if files is None else _zip(files)
    line = json.dumps({**request, "size": len(archive)}) + "\n"
    return _SCRIPT + line.encode() + archive


def probe_board(board: Board, request: ProbeRequest) -> BoardFacts:
    """Return what a board is and has. On a terminal, ssh may ask about its host key."""
    on_terminal = all(stream and stream.isatty() for stream in (sys.stdin, sys.stderr))
    timeout = _PROBE_TIMEOUT + _FINGERPRINT_TIME if on_terminal else _PROBE_TIMEOUT
    facts: BoardFacts = _run_script(board, request_bytes(request), timeout, ask=on_terminal)
    return facts


def install_on_board(board: Board, request: InstallRequest, files: Mapping[str, Path]) -> None:
    """Send an agent and wheels to a board, and install them."""
    _run_script(board, request_bytes(request, files), _INSTALL_TIMEOUT, ask=False)


def diagnose(board: Board, output: str, status: int) -> str | None:
    """Return one sentence with the cause and remedy of a failure, if it is a known one.

    OpenSSH tells its causes apart only in words, which it never translates.
    """
    old_python = re.search(r"gridloop-old-python (\S+)", output)
    if old_python:
        return (
            f"{board.address} has Python {old_python[1]}, and 3.11 or newer is needed: "
            f"upgrade it, or name another with {argument('python')}."
        )
    failed_import = re.search(f"{on_board.IMPORT_FAILED} (.*)", output)
    if failed_import:
        return (
            f"the agent's packages do not load on {board.address} "
            f"({failed_import[1].strip()[:_LONGEST_QUOTE]}): install the system library that this "
            "names, if any, or choose other versions in the estimator's `requires`."
        )
    if status in _COMMAND_NOT_RUN:
        return (
            f"{board.address} has no `{board.python}`: "
            f"run `sudo apt install python3` there, or name one with {argument('python')}."
        )
    if status != SSH_FAILED:
        return None
    for pattern, sentence in _ssh_failures(board, output).items():
        if re.search(pattern, output):
            return sentence
    return None


def _ssh_failures(board: Board, output: str) -> dict[str, str]:
    """Return a sentence for each pattern in ssh's output. The first that matches applies."""
    address = board.address
    login = _login_command(board)
    copy_key = login.replace("ssh", "ssh-copy-id", 1)
    return {
        "IDENTIFICATION HAS CHANGED|has changed and you have": (
            f"the host key of {address} has changed: if you flashed the board anew, "
            f"run `{_forget_key_command(board, output)}` and try again."
        ),
        "Host key verification failed": (
            f"the host key of {address} is not known: "
            f"run `{login}` on a terminal, check the fingerprint and accept it."
        ),
        "Permission denied|Too many authentication": (
            f"{address} refused your SSH key: install it with `{copy_key}`, "
            f"unlock it with `ssh-add`, or name another with {argument('identity')}."
        ),
        "Could not resolve": (
            f"the name of {address} is not known: check its spelling, or use its IP address."
        ),
        "Connection refused": (
            f"{address} refused the connection: enable SSH on the board, and check the port."
        ),
        "timed out|No route to host|unreachable": (
            f"{address} cannot be reached: check its power, network and address."
        ),
        NO_TUNNEL: (
            f"{address} cannot forward ports: "
            f"set `AllowTcpForwarding yes` in its sshd_config, or use {argument('direct')}."
        ),
    }


def _run_script(board: Board, script_input: bytes, timeout: float, ask: bool) -> Any:
    """Run `on_board` to its end, and return its answer. Raises `BoardError` if it gives none."""
    login = _login_command(board)
    try:
        result = subprocess.run(
            command(board, ask=ask), input=script_input, capture_output=True, timeout=timeout
        )
    except subprocess.TimeoutExpired:
        raise BoardError(
            f"{board.address} gave no answer within {timeout:g} s: check that `{login}` works."
        ) from None
    for line in result.stdout.decode(errors="replace").splitlines():
        if line.startswith(on_board.ANSWER):
            return json.loads(line.removeprefix(on_board.ANSWER))
    output = result.stderr.decode(errors="replace")
    diagnosis = diagnose(board, output, result.returncode)
    if diagnosis:
        raise BoardError(diagnosis)
    last_line = output.strip().rpartition("\n")[2][:_LONGEST_QUOTE]
    cause = last_line or f"status {result.returncode}"
    raise BoardError(
        f"{board.address} failed ({cause}): check that `{login} {board.python} -V` works."
    )


def _zip(files: Mapping[str, Path | bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", strict_timestamps=False) as archive:
        for name, content in files.items():
            if isinstance(content, Path):
                archive.write(content, name)
            else:
                archive.writestr(name, content)
    return buffer.getvalue()


def _quoted_path(path: str) -> str:
    """Quote a path for the board's shell, which must still expand a leading `~/`."""
    if path.startswith("~/"):
        return "~/" + shlex.quote(path.removeprefix("~/"))
    return shlex.quote(path)


def _login_command(board: Board) -> str:
    """Return the command by which the user reaches the board as gridloop does."""
    arguments = ["ssh"]
    for flag, value in (("-p", board.part("port")), ("-i", board.identity)):
        if value:
            arguments += [flag, value]
    for option in board.ssh_options:
        if "stricthostkey" not in option.lower():
            arguments += ["-o", option]
    user = board.part("user")
    host = str(board.part("host"))
    return shlex.join([*arguments, f"{user}@{host}" if user else host])


def _forget_key_command(board: Board, output: str) -> str:
    """Return the command that removes the board's old host key, as ssh suggests it if it does."""
    suggested = re.search(r"ssh-keygen -f .*", output)
    if suggested:
        return suggested[0].strip()
    host = str(board.part("host"))
    port = board.part("port")
    known_as = f"[{host}]:{port}" if port else host
    return f"ssh-keygen -R {shlex.quote(known_as)}"
