"""An agent that someone has started by hand, with `gridloop agent --listen`."""

import ipaddress
import os
import socket
from pathlib import Path

from gridloop.core.control import CONTROL
from gridloop.core.errors import InputError, OptionError
from gridloop.core.sockets import split_address
from gridloop.hil.agent.control import Connection
from gridloop.hil.agent.handshake import RefusedError, introduce
from gridloop.hil.agent.listener import TOKEN_VARIABLE
from gridloop.hil.agent.messages import EstimatorRequest
from gridloop.hil.agent.offered import source_digest
from gridloop.hil.targets.agent_base import Address, AgentTarget
from gridloop.hil.targets.base import TargetLostError
from gridloop.scenarios.scenario import EstimatorEntry, ProgramEntry, Scenario

_CONNECT_TIMEOUT = 5.0  # s


class TcpTarget(AgentTarget):
    """Connects to an agent at `tcp://HOST:PORT`.

    No code is sent to it. It has its own copy of the user's files, and compares their hashes.
    """

    can_return = True

    def __init__(self, scenario: Scenario, entry: EstimatorEntry) -> None:
        super().__init__(scenario, entry)
        self.computer = entry.target.removeprefix("tcp://").removesuffix("/")
        self._address = split_address(self.computer)

    def start(self) -> None:
        try:
            super().start()
        except OptionError as error:
            control = self.entry.control
            code = control.code if control and error.key[0] == CONTROL else self.entry.code
            if code and code.is_generated and error.key[-1:] == ("kind",):
                where = f"No code is sent to such an agent. The class's source is {code.source}."
                raise OptionError(error.key, f"{error.problem}. {where}") from None
            raise

    def _connect(self) -> list[Address]:
        try:
            sock = socket.create_connection(self._address, _CONNECT_TIMEOUT)
            self._connection = Connection(sock)
            testbed_host = sock.getsockname()[0]
            agent_host = sock.getpeername()[0]
            introduce(self._connection, os.environ.get(TOKEN_VARIABLE, ""))
        except RefusedError as error:
            raise InputError(f"the agent at {self.entry.target} refused, as {error}.") from None
        except OSError as error:
            raise TargetLostError(
                f"cannot be reached ({error.strerror or error}): "
                f"start `gridloop agent --listen {self.computer}` there"
            ) from None
        self._agent_address = None if ipaddress.ip_address(agent_host).is_loopback else agent_host
        self._serve_sensors(testbed_host, admit=self._agent_address)
        return [(testbed_host, server.port) for server in self._servers]

    def _request_for(self, program: ProgramEntry) -> EstimatorRequest:
        """Return the request with all paths relative to the folder of the program's file."""
        request = super()._request_for(program)
        code = program.code
        if not code:
            return request
        request["kind"] = code.kind_at(code.source.name)
        if code.build:
            sources = [code.beside_source(Path(path)) for path in code.build.sources]
            request["build"]["sources"] = sources
        listed_files = {str(path) for path in code.listed}
        for option, value in program.options.items():
            if isinstance(value, str) and value in listed_files:
                request["options"][option] = code.beside_source(Path(value))
                request.setdefault("paths", []).append(option)
        request["digests"] = {
            code.beside_source(path): source_digest(path) for path in code.contents().values()
        }
        return request
