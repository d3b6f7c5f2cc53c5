"""Asks the firmware on a serial board what it is, and measures the round trip to it."""

import threading
import time
from contextlib import ExitStack
from typing import Any

import numpy as np

from gridloop.c.wire.exchange import exchange, steady_probes
from gridloop.c.wire.handshake import open_session
from gridloop.c.wire.line import Line
from gridloop.c.wire.packets import Kind
from gridloop.core.errors import EstimatorLostError, OptionError, RunError
from gridloop.hil.boards.locking import taking_turns
from gridloop.hil.boards.serial_port import close_port, describe_device, open_port
from gridloop.hil.monitor import Monitor
from gridloop.results.scoring.statistics import spread
from gridloop.scenarios.estimator_entries import SERIAL_START_TIMEOUT
from gridloop.scenarios.serial_address import SerialAddress

_PROBES = 100
_PROBE_TIMEOUT = 3.0  # s


def check_serial(target: str, address: SerialAddress, monitor: Monitor) -> dict[str, Any]:
    """Return what `check_board` does for a serial board, or raise `RunError`."""
    with taking_turns([address.port], monitor.noted), ExitStack() as cleanup:
        port = open_port(address)
        cleanup.callback(close_port, port)
        try:
            line = Line(port, _PROBE_TIMEOUT, lambda text: None, threading.Event())
            _, welcome = open_session(line, SERIAL_START_TIMEOUT)
            round_trips = np.array([_round_trip(line) for _ in range(_PROBES)])
        except EstimatorLostError as error:
            raise RunError(f"the device on {address.device} {error}") from None
        except OptionError as error:
            raise RunError(f"{address.device}: {error}") from None
    declaration = welcome.declaration
    return {
        "target": target,
        "host": describe_device(address, welcome),
        "round_trip": spread(round_trips),
        "jitter": float(np.std(round_trips)),
        "outputs": list(declaration.outputs) if declaration else [],
        "refusal": welcome.refusal,
    }


def _round_trip(line: Line) -> float:
    began = time.perf_counter()
    deadline = time.monotonic() + _PROBE_TIMEOUT
    if exchange(line, Kind.PROBE, b"", deadline, steady_probes).state is None:
        raise EstimatorLostError("stopped answering")
    return time.perf_counter() - began
