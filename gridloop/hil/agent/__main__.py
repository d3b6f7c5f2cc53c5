"""Runs an agent for one run, as the testbed starts it on this machine or on a board.

The first line of standard input is a `Callback`. The one optional argument is a scratch folder,
which is removed when the agent ends.
"""

import faulthandler
import gc
import json
import os
import socket
import sys
from typing import TYPE_CHECKING

from gridloop.hil.agent.crashes import supervise
from gridloop.hil.agent.watchdog import read_first_line, refuse_breakpoints, watch_standard_input

if TYPE_CHECKING:
    from gridloop.hil.agent.messages import Callback

_BLAS_THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_CONNECT_TIMEOUT = 10.0  # s
_WELCOME_TIMEOUT = 300.0  # s


def main() -> None:
    """Connect to the testbed, and serve its run."""
    line = read_first_line()
    if not line:
        sys.exit(1)
    callback: Callback = json.loads(line)
    scratch = sys.argv[1] if len(sys.argv) > 1 else None
    watch_standard_input(callback["heartbeat_timeout"], scratch)
    if callback.get("supervised"):
        supervise()
    faulthandler.enable()
    refuse_breakpoints()
    os.environ.update(callback["environment"])
    for variable in _BLAS_THREAD_VARIABLES:
        os.environ[variable] = "1"

    # Imported only now, since numpy reads those variables and starts its threads on import.
    gc.disable()  # the libraries load faster without the garbage collector
    from gridloop.hil.agent.backlog import SWITCH_INTERVAL
    from gridloop.hil.agent.control import Connection
    from gridloop.hil.agent.handshake import introduce
    from gridloop.hil.agent.session import serve

    gc.freeze()
    gc.enable()
    sys.setswitchinterval(SWITCH_INTERVAL)

    host = callback["host"]
    port = callback["port"]
    source = (callback["source"], 0) if callback["source"] else None
    try:
        connection = Connection(socket.create_connection((host, port), _CONNECT_TIMEOUT, source))
        introduce(connection, callback["token"], _WELCOME_TIMEOUT)
    except OSError as error:
        sys.exit(f"cannot call the testbed back at {host}:{port}: {error}")
    serve(connection)


if __name__ == "__main__":
    main()
