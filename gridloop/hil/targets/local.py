"""The target `local`, and the base of all targets whose agent is started by a child process."""

import json
import os
import secrets
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import gridloop
from gridloop.core.errors import OptionError
from gridloop.core.sockets import LOOPBACK, listen
from gridloop.hil.agent.control import Connection
from gridloop.hil.agent.crashes import describe_signal
from gridloop.hil.agent.handshake import admit
from gridloop.hil.agent.messages import Callback
from gridloop.hil.targets.agent_base import Address, AgentTarget
from gridloop.hil.targets.base import TargetLostError
from gridloop.hil.targets.c_tools import command_prefix

# With -P, a user's `random.py` in the current folder cannot shadow a library.
_AGENT_ARGUMENTS = ("-u", "-P", "-m", "gridloop.hil.agent")
_EXIT_TIMEOUT = 2.0  # s
_LAST_OUTPUT_TIMEOUT = 0.5  # s
_READ_SIZE = 1 << 16  # bytes
_LONGEST_QUOTE = 300  # characters


class ProcessTarget(AgentTarget):
    """Starts a child process that becomes the agent or starts it. The agent then connects back.

    The agent ends when the child's standard input is closed: see `gridloop.hil.agent.watchdog`.
    """

    _process: subprocess.Popen[bytes] | None = None

    def finish(self) -> None:
        super().finish()
        self._await_exit()  # lets the estimator flush its own files

    def stop(self) -> None:
        process = self._process
        self._process = None
        if process is not None:
            _end_process(process)
            self._output_copier.join(_EXIT_TIMEOUT)
        super().stop()

    def _spawn(self, command: Sequence[str], environment: dict[str, str] | None = None) -> None:
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            bufsize=0,
            env=environment,
            start_new_session=True,  # so that Ctrl-C reaches only the testbed
        )
        self._output_copier = threading.Thread(
            target=self._copy_output, args=(self._process,), name="log", daemon=True
        )
        self._output_copier.start()

    def _send_callback(
        self,
        address: Address,
        heartbeat_timeout: float | None = None,
        environment: Mapping[str, str] | None = None,
        supervised: bool = False,
    ) -> str:
        """Tell the agent where to connect. Return the token that it must show there."""
        host, port = address
        callback = Callback(
            host=host,
            port=port,
            token=secrets.token_hex(16),
            source=self._agent_address,
            heartbeat_timeout=heartbeat_timeout,
            environment=dict(environment or {}),
            supervised=supervised,
        )
        self._write_input(json.dumps(callback).encode() + b"\n")
        return callback["token"]

    def _accept_agent(self, listener: socket.socket, token: str) -> None:
        """Wait for the caller that shows the token, and set `_connection`."""
        limit = self.entry.timing.start_timeout
        for wait in self._short_waits(limit):
            listener.settimeout(wait)
            self._raise_if_ended()
            with suppress(TimeoutError):
                caller, _ = listener.accept()
                connection = Connection(caller)
                try:
                    admit(connection, token)
                except OSError:
                    connection.close()  # some other caller
                    continue
                self._connection = connection
                return
        raise TargetLostError(f"did not start within {limit:g} s (timing.start_timeout)")

    def _write_input(self, data: bytes) -> bool:
        """Write to the child's standard input. Return whether that was possible."""
        process = self._process
        if process is None or process.stdin is None:
            return False
        unsent = memoryview(data)
        try:
            while unsent:
                sent = process.stdin.write(unsent)
                unsent = unsent[sent:]
        except (OSError, ValueError):
            return False
        return True

    def _copy_output(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdout is not None
        with process.stdout as output:
            while data := output.read(_READ_SIZE):
                self._handle_output(data)

    def _handle_output(self, data: bytes) -> None:
        self.log.write(data)

    def _raise_if_ended(self) -> None:
        if self._process is None or self._process.poll() is not None:
            raise TargetLostError(self._cause_of_disconnection())

    def _await_exit(self) -> int | None:
        """Wait briefly for the child to end. Return its exit status, if it has ended."""
        process = self._process
        if process is None:
            return None
        with suppress(subprocess.TimeoutExpired):
            process.wait(_EXIT_TIMEOUT)
            self._output_copier.join(_LAST_OUTPUT_TIMEOUT)
        return process.returncode

    def _cause_of_disconnection(self) -> str:
        status = self._await_exit()
        if status is None:
            return super()._cause_of_disconnection()
        return self._describe_exit(status)

    def _describe_exit(self, status: int) -> str:
        if status < 0:
            return describe_signal(-status, is_c=bool(self._builds))
        last_line = self.log.tail().strip().rpartition("\n")[2][:_LONGEST_QUOTE]
        if last_line:
            return f"exited with status {status}, after printing: {last_line}"
        return f"exited with status {status}"


class LocalTarget(ProcessTarget):
    """Runs the agent in a process of its own on this machine, over sockets on the loopback."""

    def _connect(self) -> list[Address]:
        if self._builds and self.scenario.model.is_in_memory:
            model = self.scenario.model.cls.__name__
            raise OptionError(
                ("estimators", self.entry.name, "kind"),
                f"C runs in a process of its own, which the model {model} cannot reach, "
                "since it is a class in memory. Install the model as a plugin.",
            )
        prefix = command_prefix(self._builds) if self._builds else []
        self._serve_sensors(LOOPBACK)
        with listen(LOOPBACK) as listener:
            self._spawn([*prefix, sys.executable, *_AGENT_ARGUMENTS], child_environment())
            token = self._send_callback(listener.getsockname())
            self._accept_agent(listener, token)
        return [(LOOPBACK, server.port) for server in self._servers]


def child_environment() -> dict[str, str]:
    """Return an environment in which a child imports the same packages as this process.

    That includes this very gridloop, but neither the script's folder nor the current folder.
    """
    paths = [path for path in sys.path[1:] if path and Path(path) != Path.cwd()]
    gridloop_home = str(Path(gridloop.__file__).parent.parent)
    if gridloop_home not in paths:
        paths.insert(0, gridloop_home)
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}


def _end_process(process: subprocess.Popen[bytes]) -> None:
    """Let a child end by closing its input, and then kill whatever is left of its group."""
    assert process.stdin is not None
    process.stdin.close()
    with suppress(subprocess.TimeoutExpired):
        process.wait(_EXIT_TIMEOUT)
    process.kill()
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()
