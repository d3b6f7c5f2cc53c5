"""`gridloop agent --listen`: serves runs to whoever has the token, each in a process of its own."""

import faulthandler
import ipaddress
import math
import multiprocessing
import select
import signal
import socket
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.process import BaseProcess

from gridloop.core.arrays import Floats
from gridloop.core.errors import InputError
from gridloop.core.sockets import join_address, listen, split_address
from gridloop.core.text import printable
from gridloop.hil.agent.backlog import SWITCH_INTERVAL
from gridloop.hil.agent.control import Connection
from gridloop.hil.agent.crashes import CapturedOutput, describe_signal
from gridloop.hil.agent.handshake import admit
from gridloop.hil.agent.loading import Preset
from gridloop.hil.agent.messages import Broken, EstimatorRequest, Message, Progress, SensorEndpoint
from gridloop.hil.agent.offered import Offered, find_offered, offered_file
from gridloop.hil.agent.session import serve
from gridloop.network.protocol import Client, Protocol

TOKEN_VARIABLE = "GRIDLOOP_TOKEN"
MOST_CALLERS = 16

_CHECK_EVERY = 0.1  # s
_GRACE = 2.0  # s beyond the testbed's own timeout, so that the testbed is the one to report a hang
# A testbed that vanishes is noticed within about 15 s. The last option is in ms.
_KEEPALIVE = {"TCP_KEEPIDLE": 5, "TCP_KEEPINTVL": 2, "TCP_KEEPCNT": 5, "TCP_USER_TIMEOUT": 15_000}


def serve_forever(
    address: str,
    estimators: Sequence[str],
    token: str,
    say: Callable[[str], None],
    controllers: Sequence[str] = (),
) -> None:
    """Serve runs at `HOST:PORT` until this process is interrupted.

    It offers the installed kinds and those in `estimators` and `controllers`, each given as
    `FILE.py:CLASS` or as a file of C or C++.

    Raises `InputError` if it cannot listen there, or would listen beyond loopback without a token.
    """
    offered = Offered(
        estimators=dict(map(offered_file, estimators)),
        controllers=dict(map(offered_file, controllers)),
    )
    host, port = split_address(address)
    if not token and not _is_loopback(host):
        raise InputError(
            f"listening beyond loopback needs a token: set {TOKEN_VARIABLE} to the same secret on "
            "both sides."
        )
    # An emulated Python can fork, but cannot start itself again.
    start_method = "spawn" if sys.platform in ("win32", "darwin") else "fork"
    processes = multiprocessing.get_context(start_method)
    with listen(host, port) as listener:
        say(f"Listening on tcp://{join_address(*listener.getsockname()[:2])}")
        listener.settimeout(_CHECK_EVERY)
        runs: list[_Run] = []
        try:
            while True:
                runs = [run for run in runs if not run.clean_up_if_over()]
                with suppress(TimeoutError, ConnectionError):
                    caller, _ = listener.accept()
                    if len(runs) >= MOST_CALLERS:
                        caller.close()
                        continue
                    output = CapturedOutput() if start_method == "fork" else None
                    child = processes.Process(  # type: ignore[attr-defined]
                        target=_serve_caller, args=(caller, listener, offered, token, say, output)
                    )
                    child.start()
                    runs.append(_Run(child, caller, output))
        finally:
            for run in runs:
                run.child.kill()


@dataclass
class _Run:
    """A caller, and the child process that serves it."""

    child: BaseProcess
    caller: socket.socket
    output: CapturedOutput | None
    last_connected: float = field(default_factory=time.monotonic)

    def clean_up_if_over(self) -> bool:
        """Return whether the run is over. A child whose caller is gone is killed, even if busy."""
        if not self._has_caller_hung_up():
            self.last_connected = time.monotonic()
        if self.child.is_alive() and time.monotonic() - self.last_connected < _GRACE:
            return False
        if self.child.exitcode is not None:
            self._tell_of_crash(self.child.exitcode)
        self.child.kill()
        self.child.join()
        if self.output:
            self.output.close()
        with self.caller, suppress(OSError):
            self.caller.shutdown(socket.SHUT_RDWR)  # later children have inherited it too
        return True

    def _tell_of_crash(self, status: int) -> None:
        """Say how the child has ended. One that ended in order has shut the connection down."""
        problem = f"exited with status {status}"
        if status < 0:
            problem = describe_signal(-status, is_c=bool(self.output and self.output.has_begun))
        with suppress(OSError):
            message = Broken(type="broken", problem=problem)
            _Forwarding(self.caller, self.output).send(message, timeout=_GRACE)

    def _has_caller_hung_up(self) -> bool:
        # Only Linux can tell. Elsewhere the child's own time limit ends it.
        if not hasattr(select, "POLLRDHUP"):
            return False
        poller = select.poll()
        poller.register(self.caller, select.POLLRDHUP)
        return bool(poller.poll(0))


class _Forwarding(Connection):
    """Sends whatever C code has printed ahead of each message."""

    def __init__(self, sock: socket.socket, output: CapturedOutput | None) -> None:
        super().__init__(sock)
        self._output = output

    def send(
        self,
        message: Message | str,
        numbers: Floats | None = None,
        timeout: float = 10.0,
        with_next: bool = False,
    ) -> None:
        if self._output and self._output.has_begun and (printed := self._output.take()):
            super().send(Progress(type="progress", log=printed), None, timeout, with_next=True)
        super().send(message, numbers, timeout, with_next)


def _is_loopback(host: str) -> bool:
    try:
        addresses = [address[0] for *_, address in socket.getaddrinfo(host, None)]
    except OSError:
        raise InputError(f"there is no host '{host}'") from None
    return all(ipaddress.ip_address(address).is_loopback for address in addresses)


def _serve_caller(
    caller: socket.socket,
    listener: socket.socket,
    offered: Offered,
    token: str,
    say: Callable[[str], None],
    output: CapturedOutput | None,
) -> None:
    """Admit one caller and serve its run. This is the whole life of a child process."""
    listener.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the listener ends its children
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    sys.setswitchinterval(SWITCH_INTERVAL)
    try:
        testbed_host = caller.getpeername()[0]
        agent_host = caller.getsockname()[0]
        _enable_keepalive(caller)
        connection = _Forwarding(caller, output)
        admit(connection, token)
    except OSError as error:
        say(printable(f"Refused a caller: {error}"))
        with suppress(OSError):
            caller.shutdown(socket.SHUT_RDWR)
        return
    say(f"Serving a run for {testbed_host}")
    if sys.platform != "win32":
        faulthandler.register(signal.SIGALRM, chain=True)  # shows where the estimator hung

    def connect_to_caller(protocol: Protocol, sensor: SensorEndpoint) -> Client:
        # Sensors are read from the caller alone, whatever host its message names.
        return protocol.connect(testbed_host, sensor["port"], sensor["timeout"], source=agent_host)

    def find(request: EstimatorRequest) -> type | Preset:
        if output and "build" in request:
            output.begin()
        return find_offered(offered, request)

    serve(
        connection,
        find=find,
        connect=connect_to_caller,
        set_time_limit=_exit_after,
    )


def _enable_keepalive(caller: socket.socket) -> None:
    caller.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in _KEEPALIVE.items():
        if hasattr(socket, option):
            caller.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)


def _exit_after(seconds: float | None) -> None:
    """End this process after that time, even if it holds the GIL. None cancels that."""
    if sys.platform != "win32":
        signal.alarm(0 if seconds is None else math.ceil(seconds + _GRACE))
    elif seconds is None:
        faulthandler.cancel_dump_traceback_later()
    else:
        faulthandler.dump_traceback_later(seconds + _GRACE, exit=True)
