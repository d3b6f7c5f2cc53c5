"""Tells the testbed how an agent with C code has ended, where it cannot see the process."""

import mmap
import os
import signal
import sys
from contextlib import suppress
from tempfile import TemporaryFile

ENDED = "gridloop-agent-ended:"
"""Starts the line in which `supervise` gives the agent's exit status."""

_LONGEST_OUTPUT = 1 << 20  # bytes at a time
_CAUSES = {
    "SIGSEGV": "a bad pointer or index, or a stack overflow",
    "SIGBUS": "a bad or misaligned pointer",
    "SIGFPE": "an integer division by zero",
    "SIGABRT": "abort(), a failed assert() or an uncaught exception",
}


def describe_signal(number: int, is_c: bool) -> str:
    """Return the text of a `TargetLostError` for a process that this signal has ended."""
    text = f"was ended by signal {number} ({signal.strsignal(number)})"
    for name, cause in _CAUSES.items():
        if is_c and number == getattr(signal, name, None):
            return f"{text}; {name} usually means {cause}"
    return text


def supervise() -> None:
    """Go on in a child process. This one waits for its end, and prints its exit status.

    The ssh client does not tell which signal has ended a command. Call this before any thread is
    started.
    """
    child = os.fork()
    if child == 0:
        return
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # the watchdog asks for a traceback
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status != 0:
        with suppress(OSError):
            # In one write, since the testbed removes the line only if it comes whole.
            os.write(sys.stderr.fileno(), f"\n{ENDED}{status}\n".encode())
    os._exit(0 if status == 0 else 1)


class CapturedOutput:
    """What a forked child prints. It is kept in a file, so its parent finds it after a crash."""

    def __init__(self) -> None:
        self._file = TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        self._flag = mmap.mmap(-1, 1)  # which the parent and the child share

    @property
    def has_begun(self) -> bool:
        """Whether the child has called `begin`."""
        return bool(self._flag[0])

    def begin(self) -> None:
        """Send this process's standard output and error here."""
        self._flag[0] = 1
        for descriptor in (1, 2):
            os.dup2(self._file.fileno(), descriptor)

    def take(self) -> str:
        """Return what has been printed since the last call, or the end of it if it is long."""
        size = self._file.seek(0, os.SEEK_END)
        if size == 0:
            return ""
        self._file.seek(max(size - _LONGEST_OUTPUT, 0))
        data = self._file.read()
        self._file.truncate(0)
        return data.decode(errors="replace")

    def close(self) -> None:
        """Remove the file."""
        self._file.close()
