"""`gridloop agent --listen`: serves runs to whoever has the token, each in a process of its own."""

import faulthandler
import hashlib
import ipaddress
import math
import multiprocessing
import os
import signal
import socket
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from gridloop.core.errors import InputError, OptionError
from gridloop.core.registry import ESTIMATORS
from gridloop.core.sockets import join_address, listen, split_address
from gridloop.core.text import printable
from gridloop.hil.agent.control import Connection
from gridloop.hil.agent.greeting import admit
from gridloop.hil.agent.loading import find_class
from gridloop.hil.agent.session import serve

TOKEN_VARIABLE = "GRIDLOOP_TOKEN"
MOST_CALLERS = 16
_GRACE = 2.0  # s beyond the testbed's own timeout, so that it is the one to report a hang
# A testbed that vanishes is noticed within about 15 s.
_KEEPALIVE = {"TCP_KEEPIDLE": 5, "TCP_KEEPINTVL": 2, "TCP_KEEPCNT": 5, "TCP_USER_TIMEOUT": 15_000}


def source_digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()


def serve_forever(address: str, estimators: Sequence[str], token: str, say: Callable[[str], None]) -> None:
    """Serve installed estimators, and those in `estimators`, each given as `file.py:Class`."""
    offered = dict(map(_offer, estimators))
    host, port = split_address(address)
    if not token and not _is_loopback(host):
        raise InputError(
            f"listening beyond loopback needs a token: set {TOKEN_VARIABLE} to the same secret on both sides."
        )
    # An emulated Python can fork, but cannot start itself again.
    processes = multiprocessing.get_context("spawn" if sys.platform in ("win32", "darwin") else "fork")
    with listen(host, port) as listener:
        say(f"Listening on tcp://{join_address(*listener.getsockname()[:2])}")
        listener.settimeout(1.0)
        try:
            while True:
                running = len(multiprocessing.active_children())  # this also reaps those that have ended
                with suppress(TimeoutError, ConnectionError), listener.accept()[0] as caller:
                    if running < MOST_CALLERS:
                        processes.Process(target=_attend, args=(caller, listener, offered, token, say)).start()  # type: ignore[attr-defined]
        finally:
            for child in multiprocessing.active_children():
                child.kill()


def _offer(kind: str) -> tuple[str, Path]:
    file, _, name = kind.rpartition(":")
    if not file.endswith(".py") or not Path(file).is_file():
        raise InputError(f"'{kind}' is not of the form file.py:Class, with a file that exists")
    return f"{Path(file).name}:{name}", Path(file).resolve()


def _is_loopback(host: str) -> bool:
    try:
        return all(ipaddress.ip_address(found[4][0]).is_loopback for found in socket.getaddrinfo(host, None))
    except OSError:
        raise InputError(f"there is no host '{host}'") from None


def _attend(
    caller: socket.socket, listener: socket.socket, offered: dict[str, Path], token: str, say: Callable[[str], None]
) -> None:
    listener.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the listener ends its children
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    sys.setswitchinterval(0.0005)
    try:
        testbed, own = caller.getpeername()[0], caller.getsockname()[0]
        caller.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in _KEEPALIVE.items():
            if hasattr(socket, option):
                caller.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
        connection = Connection(caller)
        admit(connection, token)
    except OSError as error:
        say(printable(f"Refused a caller: {error}"))
        return
    say(f"Serving a run for {testbed}")
    if sys.platform != "win32":
        faulthandler.register(signal.SIGALRM, chain=True)
    serve(
        connection,
        partial(_find, offered),
        # Sensors are read from the caller alone, whatever host its message names.
        lambda protocol, sensor: protocol.connect(testbed, sensor["port"], sensor["timeout"], source=own),
        _end_after,
    )


def _find(offered: dict[str, Path], kind: str) -> type:
    name, _, digest = kind.partition("@")
    if ":" not in name:
        installed: type = ESTIMATORS.find(kind)
        return installed
    if name not in offered:
        raise OptionError(("kind",), f"this agent does not offer {name}: start it with --estimator {name}")
    if digest != source_digest(offered[name]):
        raise OptionError(
            ("kind",), f"the agent's copy of {offered[name].name} differs from this one: copy it there again"
        )
    os.chdir(offered[name].parent)
    return find_class(f"{offered[name]}:{name.rpartition(':')[2]}")


def _end_after(seconds: float | None) -> None:
    """End this process after that time, even if it holds the GIL. None calls that off."""
    if sys.platform != "win32":
        signal.alarm(0 if seconds is None else math.ceil(seconds + _GRACE))
    elif seconds is None:
        faulthandler.cancel_dump_traceback_later()
    else:
        faulthandler.dump_traceback_later(seconds + _GRACE, exit=True)
