"""In real time, keeps polling the sensors while the estimator is busy."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from gridloop.core.frames import Sample


@dataclass
class Poll:
    """A frame's call, with what each sensor had for it."""

    sequence: int
    tick: int
    samples: list[list[Sample]]
    missed: int = 0
    made: float = field(default_factory=time.perf_counter)


class Backlog:
    """The oldest poll is skipped when over `length` wait, or when it is `stale_after` seconds old and not the last.

    The age keeps frames that merely fall due together from displacing each other.
    """

    def __init__(self, polls: Iterator[Poll], length: int, stale_after: float | None) -> None:
        self._length = length
        self._stale_after = stale_after
        self._waiting: deque[Poll] = deque()
        self._ended = False
        self._failure: Exception | None = None
        self._changed = threading.Condition()
        threading.Thread(target=self._fill, args=(polls,), name="poller", daemon=True).start()

    def __iter__(self) -> Iterator[Poll]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._ended)
                if self._ended:
                    break
                while len(self._waiting) > 1 and self._is_stale(self._waiting[0]):
                    self._skip_oldest()
                poll = self._waiting.popleft()
            yield poll
        if self._failure is not None:
            raise self._failure

    def _fill(self, polls: Iterator[Poll]) -> None:
        try:
            for poll in polls:
                with self._changed:
                    self._waiting.append(poll)
                    if len(self._waiting) > self._length:
                        self._skip_oldest()
                    self._changed.notify()
        except Exception as error:
            self._failure = error
        with self._changed:
            self._ended = True
            self._changed.notify()

    def _is_stale(self, poll: Poll) -> bool:
        return self._stale_after is not None and time.perf_counter() - poll.made > self._stale_after

    def _skip_oldest(self) -> None:
        # Its samples pass to the next frame, which may have none of its own from a slow sensor.
        skipped = self._waiting.popleft()
        for earlier, later in zip(skipped.samples, self._waiting[0].samples, strict=True):
            earlier += later
        self._waiting[0].samples = skipped.samples
