"""The messages that an FMU logs."""

import re
from collections import deque
from collections.abc import Callable

from gridloop.core.text import printable

STATUSES = ("ok", "warning", "discard", "error", "fatal", "pending")
"""The names of FMI's statuses, in the order of their numbers."""

_MOST_PASSED_ON = 100  # of the plain messages, and as many of the others
_MOST_IN_ERROR = 3
_LONGEST = 500  # characters
_REFERENCE = re.compile(r"#([ribs])(\d+)#")
_TYPES = {"r": "Real", "i": "Integer", "b": "Boolean", "s": "String"}


class Log:
    """Passes an FMU's first messages on, and keeps its latest ones for an error."""

    def __init__(
        self, listener: Callable[[str, bool], None], names: dict[tuple[str, int], str]
    ) -> None:
        """`listener` gets a line, and whether it is a warning or worse. `names` are by slot."""
        self._listener = listener
        self._names = names
        self._counts = [0, 0]
        self._latest: deque[str] = deque(maxlen=_MOST_IN_ERROR)
        self._latest_problems: deque[str] = deque(maxlen=_MOST_IN_ERROR)

    def add(self, status: int, message: bytes | None) -> None:
        """Take one message, in which FMI 2 may refer to a variable as `#r12#`."""
        text = _REFERENCE.sub(self._name, (message or b"").decode(errors="replace"))
        text = printable(" ".join(text.split())[:_LONGEST])
        is_problem = status != 0
        (self._latest_problems if is_problem else self._latest).append(text)
        self._counts[is_problem] += 1
        if self._counts[is_problem] <= _MOST_PASSED_ON:
            label = f" ({status_name(status)})" if is_problem else ""
            self._listener(f"The FMU says{label}: {text}", is_problem)
        elif self._counts[is_problem] == _MOST_PASSED_ON + 1:
            sort = "warnings" if is_problem else "messages"
            self._listener(f"The FMU's further {sort} are left out.", is_problem)

    def forget(self) -> None:
        """Leave the messages so far out of a later error, which they do not explain."""
        self._latest.clear()
        self._latest_problems.clear()

    def latest(self) -> str:
        """Return the messages since `forget` that best explain a failure."""
        return " | ".join(self._latest_problems or self._latest)

    def _name(self, found: re.Match[str]) -> str:
        return self._names.get((_TYPES[found[1]], int(found[2])), found[0])


def status_name(status: int) -> str:
    """Return the name of an FMI status."""
    return STATUSES[status] if 0 <= status < len(STATUSES) else str(status)
