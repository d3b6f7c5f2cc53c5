"""One request and its answer, with probes that tell a busy device from a lost packet.

The device answers in order. So if it answers a probe that was sent after a request, and the
request's own answer has not come, that answer will never come.
"""

import math
import time
from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

from gridloop.c.wire.codec import Reason, State, decode_state
from gridloop.c.wire.line import Line
from gridloop.c.wire.packets import Garbage, Kind, Packet

Schedule = Callable[[float], Iterator[float]]
"""Gives the times of the probes, in seconds from now, for the seconds that are left."""

_MOST_PROBES = 5  # of 12 bytes each, so that a busy device's buffer of 64 bytes holds them all
_LAST_PROBE = 0.8  # of the time that is left
_STEADY_INTERVAL = 0.25  # s


class Outcome(NamedTuple):
    """How a request ended. With neither an answer nor a state, the time ran out."""

    tag: int
    answer: Packet | None
    state: State | None
    """The device's state, if it has refused the request, or answered a later probe."""
    damaged_requests: int
    damaged_answers: int
    was_probed: bool


def few_probes(first: float) -> Schedule:
    """Return a schedule for a step, whose intervals grow from `first` seconds to fill the time."""

    def schedule(left: float) -> Iterator[float]:
        last = _LAST_PROBE * left
        start = min(first, last / 2)
        for index in range(_MOST_PROBES if left > 0 else 0):
            yield start * (last / start) ** (index / (_MOST_PROBES - 1))

    return schedule


def steady_probes(left: float) -> Iterator[float]:
    """The schedule for a device that may be starting, and loses all that it is sent meanwhile."""
    return (_STEADY_INTERVAL * index for index in count(1))


def exchange(line: Line, kind: Kind, body: bytes, deadline: float, schedule: Schedule) -> Outcome:
    """Send a request, and wait until its fate is known or `time.monotonic()` is at the deadline."""
    tag = line.send(kind, body)
    probes = _Probes(line, deadline, schedule)
    answer = state = None
    damaged_requests = damaged_answers = 0
    is_overdue = False
    while answer is None and state is None:
        heard = line.receive(min(probes.due, deadline))
        if heard is None:
            if time.monotonic() < deadline:
                probes.send()
            # This process may have been held up, while the answer came in time.
            elif is_overdue or not line.catch_up():
                break
            else:
                is_overdue = True
        elif isinstance(heard, Garbage):
            damaged_answers += 1
            probes.hurry()
        elif heard.kind != Kind.STATE:
            answer = heard if heard.tag == tag else None
        elif heard.tag == tag or heard.tag in probes.tags:
            state = decode_state(heard.body)
        elif heard.tag == 0:
            # Such a notice may be about something earlier, so only a probe can decide.
            damaged_requests += decode_state(heard.body).reason == Reason.DAMAGED
            probes.restart()
    return Outcome(
        tag=tag,
        answer=answer,
        state=state,
        damaged_requests=damaged_requests,
        damaged_answers=damaged_answers,
        was_probed=bool(probes.tags),
    )


class _Probes:
    """The probes that follow one request."""

    def __init__(self, line: Line, deadline: float, schedule: Schedule) -> None:
        self._line = line
        self._deadline = deadline
        self._schedule = schedule
        self._has_hurried = False
        self.tags: set[int] = set()
        self._plan()

    def send(self) -> None:
        self.tags.add(self._line.send(Kind.PROBE))
        self.due = next(self._times, math.inf)

    def hurry(self) -> None:
        """Send the next probe at once, the first time, since garbage may have been the answer."""
        if not self._has_hurried and self.due < math.inf:
            self._has_hurried = True
            self.due = 0.0

    def restart(self) -> None:
        """Begin again with a probe at once, since the device has shown that it is reading."""
        self._plan()
        self.due = 0.0

    def _plan(self) -> None:
        now = time.monotonic()
        self._times = (now + delay for delay in self._schedule(self._deadline - now))
        self.due = next(self._times, math.inf)
