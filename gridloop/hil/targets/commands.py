"""A controller's answers, as the testbed has received them."""

import math
import queue
import time
from dataclasses import dataclass, field

from gridloop.core.arrays import Floats
from gridloop.core.control import CommandStatus
from gridloop.hil.agent.messages import SetPoints

_REPORTABLE = (
    CommandStatus.NO_ESTIMATE,
    CommandStatus.FAILED,
    CommandStatus.IDLE,
    CommandStatus.LOST,
)
_LONGEST_WAIT = 0.1  # s, so that Ctrl-C is noticed on every system


@dataclass(slots=True)
class Command:
    """A controller's answer to one frame."""

    sequence: int
    values: Floats | None
    """One number for each output. It is None if there is a `status`."""
    status: CommandStatus | None = None
    """Why there are no values."""
    message: str = ""
    compute: float = math.nan
    """How long the controller's step took, in seconds."""
    received: float = field(default_factory=time.perf_counter)

    @classmethod
    def of(cls, message: SetPoints, outputs: int) -> "Command":
        """Read an agent's message. A malformed one raises as in `Reply.of`."""
        status = CommandStatus(message["status"]) if "status" in message else None
        is_sound = status in _REPORTABLE if status else len(message["numbers"]) == outputs
        if not is_sound:
            raise ValueError("neither set-points nor a reason for having none")
        return cls(
            sequence=int(message["sequence"]),
            values=None if status else message["numbers"],
            status=status,
            message=str(message.get("message", "")),
            compute=float(message["compute"]),
        )


class CommandInbox:
    """Holds a controller's answers until they are due. One thread may put while another takes."""

    def __init__(self) -> None:
        self.newest = 0
        """The last frame that has been answered."""
        self._queue: queue.SimpleQueue[Command] = queue.SimpleQueue()
        self._next: Command | None = None

    def put(self, command: Command) -> None:
        """Add an answer. Any but the first answer to a frame that is newer than all is dropped."""
        if command.sequence > self.newest:
            self._queue.put(command)
            self.newest = command.sequence

    def take(self, sequence: int, timeout: float) -> Command | None:
        """Return the answer to this frame, and drop earlier ones. Return None if it does not come
        within `timeout` seconds, or if a later frame is answered in its place."""
        deadline = time.perf_counter() + timeout
        while self._next is None or self._next.sequence < sequence:
            remaining = max(deadline - time.perf_counter(), 0.0)
            try:
                self._next = self._queue.get(timeout=min(remaining, _LONGEST_WAIT))
            except queue.Empty:
                if remaining <= _LONGEST_WAIT:
                    return None
        return self._next if self._next.sequence == sequence else None
