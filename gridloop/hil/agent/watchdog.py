"""Ends an agent when the testbed that started it is gone.

The agent's standard input is a pipe from the testbed, which closes however the testbed ends. A
forked process watches that pipe, so this works even if the estimator hangs while it holds the GIL.
Windows cannot fork, and has a thread in its place.
"""

import faulthandler
import os
import select
import shutil
import signal
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

_STDIN, _STDOUT, _STDERR = range(3)
_READ_SIZE = 4096  # bytes
_CHECK_EVERY = 0.2  # s
_TRACEBACK_TIME = 0.1  # s


def read_first_line() -> bytes:
    """Read one line of standard input. It reads no further, since the rest is the watchdog's."""
    line = b""
    while (byte := os.read(_STDIN, 1)) not in (b"", b"\n"):
        line += byte
    return line


def watch_standard_input(heartbeat_timeout: float | None, scratch: str | None) -> None:
    """Start the watchdog. Call this before any thread is started.

    When standard input ends, or is silent for `heartbeat_timeout` seconds, the watchdog kills this
    process and all that it has started, and removes the folder `scratch`.
    """
    pipe = os.dup(_STDIN)
    os.dup2(os.open(os.devnull, os.O_RDONLY), _STDIN)  # an estimator's input() must not read it
    if sys.platform == "win32":
        threading.Thread(target=_exit_at_end_of, args=(pipe,), daemon=True).start()
        return
    with suppress(OSError):
        os.setpgid(0, 0)
    faulthandler.register(signal.SIGUSR1)
    agent = os.getpid()
    agents_parent = os.getppid()
    if os.fork() != 0:
        os.close(pipe)
        return

    # The rest is the watchdog process, which ends by killing its whole group.
    try:
        for output in (_STDOUT, _STDERR):
            os.dup2(_STDIN, output)  # the null device, so that the log ends with the agent
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        timed_out = _watch(pipe, heartbeat_timeout, agent)
        if _is_alive(agent):
            os.kill(agent, signal.SIGUSR1)  # the log then shows where it was
            time.sleep(_TRACEBACK_TIME)
            os.kill(agent, signal.SIGKILL)
        # With its link cut, sshd would keep this connection's process and ports for 15 minutes.
        if timed_out and Path(f"/proc/{agents_parent}/comm").read_text().startswith("sshd"):
            os.kill(agents_parent, signal.SIGTERM)
    finally:
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)
        os.killpg(0, signal.SIGKILL)


def refuse_breakpoints() -> None:
    """Make `breakpoint()` say what to do, since the default debugger finds no input here."""

    def refuse(*arguments: object, **options: object) -> None:
        raise RuntimeError(
            "breakpoint() needs a terminal. Use `gridloop run --debug`, or debug=True in Python"
        )

    if "PYTHONBREAKPOINT" not in os.environ:  # it may name a remote debugger, or none
        sys.breakpointhook = refuse


def _watch(pipe: int, heartbeat_timeout: float | None, agent: int) -> bool:
    """Wait until the pipe or the agent ends, or the heartbeat stops. Return True for the last.

    With a heartbeat, the agent's end counts only once another beat has shown that the link works.
    """
    last_beat = time.monotonic()
    while heartbeat_timeout is None or time.monotonic() - last_beat < heartbeat_timeout:
        readable, _, _ = select.select([pipe], [], [], _CHECK_EVERY)
        if readable:
            if not os.read(pipe, _READ_SIZE) or not _is_alive(agent):
                return False
            last_beat = time.monotonic()
        elif heartbeat_timeout is None and not _is_alive(agent):
            return False
    return True


def _is_alive(agent: int) -> bool:
    """Return whether the agent is still the watchdog's parent."""
    return os.getppid() == agent


def _exit_at_end_of(pipe: int) -> None:
    while os.read(pipe, _READ_SIZE):
        pass
    os._exit(1)
