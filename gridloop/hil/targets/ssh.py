"""An agent on a board, started over SSH.

Its traffic takes one of two routes. In the tunnel, each of the testbed's servers listens on the
loopback, and ssh forwards a port on the board's loopback to it. On the direct route, the servers
listen on the network, and admit only the board.
"""

import os
import re
import socket
import subprocess
import threading
from collections.abc import Callable
from pathlib import Path

from gridloop.core.arguments import argument
from gridloop.core.control import CONTROL
from gridloop.core.errors import InputError
from gridloop.core.sockets import LOOPBACK, listen
from gridloop.hil.agent.crashes import ENDED
from gridloop.hil.agent.messages import EstimatorRequest
from gridloop.hil.boards import ssh
from gridloop.hil.boards.install import prepare_board
from gridloop.hil.boards.on_board import LaunchRequest
from gridloop.hil.targets.agent_base import Address
from gridloop.hil.targets.base import TargetLostError
from gridloop.hil.targets.local import ProcessTarget
from gridloop.hil.targets.plugin_files import plugin_files, plugins_of
from gridloop.network.mqtt.connection import CREDENTIALS
from gridloop.scenarios.boards import SSH_PORT, Board
from gridloop.scenarios.scenario import EstimatorEntry, ProgramEntry, Scenario

_HEARTBEAT_EVERY = 1.0  # s
_SHORTEST_HEARTBEAT_TIMEOUT = 10.0  # s
_TUNNEL_CHECK_EVERY = 0.01  # s
_OUTPUT_KEPT = 8192  # bytes
# ssh prints this for each tunnel: the board's port, and then the testbed's.
_ALLOCATED = re.compile(rb"Allocated port (\d+) for remote forward to \S+:(\d+)\r?\n")
_ENDED = re.compile(rb"\n?%b(-?\d+)\r?\n?" % ENDED.encode())


class SshTarget(ProcessTarget):
    """Runs the agent on a board. The child process is the `ssh` client."""

    can_return = True

    def __init__(self, scenario: Scenario, entry: EstimatorEntry, board: Board) -> None:
        super().__init__(scenario, entry)
        self.computer = f"{board.part('host')}:{board.part('port') or SSH_PORT}"
        self.board = board
        self._direct = board.direct if scenario.direct is None else scenario.direct
        self._tunnels: dict[int, int] = {}
        """The port on the board that leads to each of the testbed's."""
        self._recent_output = b""
        if not self._direct and any(scenario.protocol_of(sensor).udp for sensor in entry.sensors):
            raise InputError(
                f"UDP cannot pass through the SSH tunnel: use {argument('direct')}, "
                'or transport = "tcp"'
            )

    def prepare(self, say: Callable[[str], None]) -> None:
        requires = [text for program in self.entry.programs for text in program.requires]
        self._installation = prepare_board(self.board, requires, say)
        # Packed once, so that a board that returns gets the code with which the run began.
        request = LaunchRequest(action="launch", paths=self._installation.paths)
        self._launch_bytes = ssh.request_bytes(request, self._files())

    def start(self) -> None:
        super().start()
        self.host["machine"] = self._installation.platform.architecture
        self.host["route"] = "direct" if self._direct else "tunnel"

    def _connect(self) -> list[Address]:
        with self._listen() as listener:
            host, port = listener.getsockname()[:2]
            callback_port, *sensor_ports = self._launch(
                [port, *(server.port for server in self._servers)]
            )
            token = self._send_callback(
                (host, callback_port),
                heartbeat_timeout=max(self.entry.timing.timeout, _SHORTEST_HEARTBEAT_TIMEOUT),
                environment=self._broker_credentials(),
                supervised=bool(self._builds),
            )
            threading.Thread(
                target=self._send_heartbeats, args=(self._process,), name="heartbeat", daemon=True
            ).start()
            self._accept_agent(listener, token)
        return [(host, port) for port in sensor_ports]

    def _listen(self) -> socket.socket:
        """Open the sensors' servers and the port for the agent, where the board can reach them."""
        if not self._direct:
            self._serve_sensors(LOOPBACK)
            return listen(LOOPBACK)
        try:
            testbed_address, _, board_address, _ = self._installation.ssh_connection
            self._agent_address = board_address
            self._serve_sensors(testbed_address, admit=board_address)
            return listen(testbed_address)
        except (InputError, ValueError):
            raise ssh.BoardError(
                f"{self.board.address} does not see this machine under its own address, "
                "as behind NAT or a jump host: run without `direct`."
            ) from None

    def _launch(self, ports: list[int]) -> list[int]:
        """Start the agent. Return the ports by which it reaches these ports of the testbed."""
        self._tunnels = {}
        self._recent_output = b""
        forwards = [] if self._direct else list(dict.fromkeys(ports))
        self._spawn(ssh.command(self.board, forwards))
        self._write_input(self._launch_bytes)
        if self._direct:
            return ports
        for _ in self._short_waits(self.entry.timing.start_timeout):
            if all(port in self._tunnels for port in ports):
                return [self._tunnels[port] for port in ports]
            if ssh.NO_TUNNEL.encode() in self._recent_output:
                diagnosis = ssh.diagnose(self.board, ssh.NO_TUNNEL, ssh.SSH_FAILED)
                raise TargetLostError(f"could not start, as {diagnosis}")
            self._raise_if_ended()
            self._abandoned.wait(_TUNNEL_CHECK_EVERY)
        raise TargetLostError("got no tunnel from ssh (timing.start_timeout)")

    def _broker_credentials(self) -> dict[str, str]:
        """Return the variables for a user's MQTT broker. They travel within SSH on either route."""
        if not any(protocol.settings.get("broker") for protocol in self.protocols):
            return {}
        return {name: os.environ[name] for name in CREDENTIALS if name in os.environ}

    def _send_heartbeats(self, process: subprocess.Popen[bytes]) -> None:
        while self._process is process and self._write_input(b"\n"):
            if self._abandoned.wait(_HEARTBEAT_EVERY):
                return

    def _handle_output(self, data: bytes) -> None:
        self._recent_output = (self._recent_output + data)[-_OUTPUT_KEPT:]
        for board_port, testbed_port in _ALLOCATED.findall(self._recent_output):
            self._tunnels[int(testbed_port)] = int(board_port)
        super()._handle_output(_ENDED.sub(b"", _ALLOCATED.sub(b"", data)))

    def _cause_of_disconnection(self) -> str:
        status = self._await_exit()
        if ended := _ENDED.search(self._recent_output):
            return self._describe_exit(int(ended[1]))
        output = self._recent_output.decode(errors="replace")
        has_started_before = bool(self.outputs)
        if not has_started_before:
            diagnosis = ssh.diagnose(self.board, output, status or 0)
            if diagnosis:
                return f"could not start, as {diagnosis}"
        if self._direct and "cannot call the testbed back" in output:
            return (
                "cannot reach this machine directly: open its firewall to the board, "
                "or run without `direct`"
            )
        if status == ssh.SSH_FAILED:
            return "was killed, or its board dropped out"
        return super()._cause_of_disconnection()

    def _request_for(self, program: ProgramEntry) -> EstimatorRequest:
        request = super()._request_for(program)
        if program.code:
            moved = program.code.moved(self._folder_of(program), program.options)
            request["kind"] = moved.kind
            request["options"] = moved.options
            if moved.build:
                request["build"] = moved.build.model_dump()
        return request

    def _files(self) -> dict[str, Path | bytes]:
        """Return the plugins and the user's code, by their paths in the board's scratch folder."""
        files = plugin_files(plugins_of(self.scenario, [self.entry]))
        for program in self.entry.programs:
            for place, path in program.code.contents().items() if program.code else ():
                files[f"{self._folder_of(program)}/{place}"] = path
        return files

    def _folder_of(self, program: ProgramEntry) -> str:
        return "code" if program is self.entry else CONTROL
