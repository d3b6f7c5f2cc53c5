"""The target `inline`: an agent on a thread of the testbed.

No network is involved, but the samples are still encoded and decoded, so they round as on the wire.
"""

import ctypes
import socket
import sys
import threading
import traceback
from collections import deque

from gridloop.core.arguments import argument
from gridloop.core.frames import Sample
from gridloop.hil.agent.control import Connection
from gridloop.hil.agent.loading import Finder, Preset, find_class
from gridloop.hil.agent.messages import EstimatorRequest, SensorEndpoint
from gridloop.hil.agent.session import serve
from gridloop.hil.targets.agent_base import Address, AgentTarget
from gridloop.network.protocol import Client, Protocol
from gridloop.scenarios.scenario import EstimatorEntry

_JOIN_TIMEOUT = 0.2  # s
_NO_ADDRESS = ("", 0)


class _Mailbox:
    """A sensor's `Server` and `Client` in one object."""

    port = 0
    mark = 0
    missed = 0

    def __init__(self, protocol: Protocol) -> None:
        self._protocol = protocol
        self._payloads: deque[bytes] = deque()
        self._is_open = True
        self.contacted = threading.Event()

    def publish(self, payload: bytes) -> None:
        if self._is_open:
            self._payloads.append(payload)

    def collect(self, mark: int) -> list[Sample]:
        count = len(self._payloads)  # the testbed's thread may add more meanwhile
        return [self._protocol.decode(self._payloads.popleft()) for _ in range(count)]

    def close(self) -> None:
        self._is_open = False


def finder_of(entry: EstimatorEntry) -> Finder:
    """Return what finds the class of an estimator or its controller in this process.

    A class in memory is handed over here, so no message names it or could select it.
    """

    def find(request: EstimatorRequest) -> type | Preset:
        program = entry.control if entry.control and "role" in request else entry
        given = program.given
        return Preset(given.cls, given.objects) if given else find_class(request)

    return find


class InlineTarget(AgentTarget):
    """Runs the agent on a thread."""

    _thread: threading.Thread | None = None

    def _connect(self) -> list[Address]:
        mailboxes = {
            name: _Mailbox(protocol)
            for name, protocol in zip(self.entry.sensors, self.protocols, strict=True)
        }
        self._servers = list(mailboxes.values())

        def mailbox_of(protocol: Protocol, sensor: SensorEndpoint) -> Client:
            return mailboxes[sensor["name"]]

        testbed_end, agent_end = socket.socketpair()
        self._connection = Connection(testbed_end)
        self._thread = threading.Thread(
            target=serve,
            args=(Connection(agent_end),),
            kwargs={
                "find": self._finder(),
                "model_class": self.scenario.model.cls,
                "connect": mailbox_of,
                "take_receipt": self.receipts.append,
            },
            name=f"estimator {self.entry.name}",
            daemon=True,
        )
        self._thread.start()
        return [_NO_ADDRESS] * len(mailboxes)

    def _finder(self) -> Finder:
        return finder_of(self.entry)

    def hang_advice(self) -> str:
        top = sys._current_frames().get(self._thread.ident or 0) if self._thread else None
        modules = [frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(top)]
        if top is None or "bdb" not in modules:
            return ""
        return f", since it stood at a breakpoint. With {argument('debug')} there is no time limit"

    def finish(self) -> None:
        super().finish()
        # These would be those of the whole testbed.
        self.host.pop("cpu_load", None)
        self.host.pop("peak_memory", None)

    def stop(self) -> None:
        super().stop()
        for server in self._servers:
            server.close()
        thread = self._thread
        self._thread = None
        if thread is None:
            return
        thread.join(_JOIN_TIMEOUT)
        if thread.is_alive():
            _raise_system_exit_in(thread)
            thread.join(_JOIN_TIMEOUT)


def _raise_system_exit_in(thread: threading.Thread) -> None:
    """End a thread that is running Python code. One that waits within C code cannot be ended."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
    )
