"""Requests one estimator's estimate for each frame, and collects its replies."""

import math
import queue
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from gridloop.core.errors import GridloopError
from gridloop.core.estimates import Status
from gridloop.core.ticks import to_seconds
from gridloop.hil.loop.clock import Clock
from gridloop.hil.loop.frame_scheduler import DueFrame
from gridloop.hil.loop.step_log import Request, StepLog
from gridloop.hil.targets.base import ControllerLostError, Target, TargetLostError
from gridloop.hil.targets.reply import Reply

_RESTART_EVERY = 1.0  # s
_RECEIVE_TIMEOUT = 0.05  # s, after which the receiving thread checks whether it should end
_DRAIN_TIMEOUT = 0.1  # s, so that Ctrl-C is noticed on every system


class Dispatcher(ABC):
    """Sees that each of one estimator's frames ends as a step in its log, answered or not.

    `note` is told when the estimator is lost or back. Its text continues a sentence that begins
    with the estimator's name.
    """

    def __init__(
        self, target: Target, clock: Clock, step_log: StepLog, note: Callable[[str], None]
    ) -> None:
        self.target = target
        self.step_log = step_log
        self.lost: str | None = None
        """Why the estimator does not answer at present."""
        self._clock = clock
        self._note = note
        self._timeout = target.patience
        self._pending: deque[Request] = deque()
        """The requests that have no reply yet, oldest first."""

    @abstractmethod
    def dispatch(self, frame: DueFrame) -> None:
        """Request the estimate for a frame whose samples have been published."""

    @abstractmethod
    def record_replies(self) -> None:
        """Pass the replies that have come to the step log, without waiting for more."""

    @abstractmethod
    def drain(self) -> None:
        """Wait until no request is pending."""

    def halt(self) -> None:
        """Stop receiving. In a run that was cut short, an overdue reply counts as missing."""
        for request in self._pending:
            waited = self._clock.wall() - request.sent
            if waited > self.target.entry.timing.deadline:
                message = f"it had not answered for {waited:.3g} s when the run ended"
                self.step_log.unanswered(request, Status.MISSING, message)

    def _timeout_error(self, detail: str = "") -> TargetLostError:
        problem = f"gave no answer within {self._timeout:g} s (timing.timeout)"
        error = ControllerLostError if self.target.is_in_controller else TargetLostError
        return error(problem + detail + self.target.hang_advice())

    def _mark_lost(self, tick: int, error: TargetLostError, subject: str = "it") -> None:
        self.lost = f"stopped at {to_seconds(tick):g} s: {subject} {error}."
        self.step_log.tally.lost = True
        self._note(self.lost)

    def _record_missing(self, request: Request) -> None:
        self.step_log.unanswered(request, Status.MISSING, f"it {self.lost}")


class LockstepDispatcher(Dispatcher):
    """Waits for each reply while simulated time stands still. A lost estimator stays lost."""

    def __init__(
        self, target: Target, clock: Clock, step_log: StepLog, note: Callable[[str], None]
    ) -> None:
        super().__init__(target, clock, step_log, note)
        self._unrecorded: tuple[Request, Reply, float] | None = None
        """The last reply and its wall time. It is recorded while the estimator is busy again."""

    def dispatch(self, frame: DueFrame) -> None:
        request = Request(frame, self._clock.wall())
        if not self.lost:
            try:
                self._pending.append(request)
                self.target.request(frame.sequence, frame.tick)
                self.record_replies()
                reply = self._await_reply(request)
                received = self._clock.wall()
                self._unrecorded = (self._pending.pop(), reply, received)
                if self.target.entry.control:
                    self.target.await_command(frame.sequence)
                return
            except TargetLostError as error:
                has_answered = not self._pending  # so it was its controller that did not
                self._pending.clear()
                self._mark_lost(frame.tick, error, "its controller" if has_answered else "it")
                self.target.stop()
                if has_answered:
                    return
        self.record_replies()
        self._record_missing(request)

    def record_replies(self) -> None:
        step = self._unrecorded
        if step:
            self._unrecorded = None
            self.step_log.answered(*step)

    def drain(self) -> None:
        """Return at once, since `dispatch` has waited for every reply."""

    def _await_reply(self, request: Request) -> Reply:
        """Return the reply to this request, and ignore replies to other frames."""
        due = request.frame.sequence
        stray = ""
        while (remaining := request.sent + self._timeout - self._clock.wall()) > 0:
            reply = self.target.receive(remaining)
            if reply is None:  # the step may never return, so its frame is stored now
                self.step_log.frame_log.record_receipts()
                continue
            if reply.sequence == due:
                return reply
            stray = f"; it answered frame {reply.sequence} when frame {due} was due"
        raise self._timeout_error(stray)


class _Restarted:
    """The news that a lost estimator has been started again."""


_News = Reply | TargetLostError | _Restarted


class RealtimeDispatcher(Dispatcher):
    """Never waits for a reply, so a slow estimator cannot delay the plant.

    A thread receives the replies, notes their wall times, and restarts a target that was lost. It
    puts all this news in a queue, from which the run loop's thread records it.
    """

    def __init__(
        self, target: Target, clock: Clock, step_log: StepLog, note: Callable[[str], None]
    ) -> None:
        super().__init__(target, clock, step_log, note)
        self._waiting_since = math.inf
        """The wall time from which the timeout counts. Infinite while no request is pending."""
        self._inbox: queue.SimpleQueue[tuple[_News, float]] = queue.SimpleQueue()
        self._halted = threading.Event()
        self._receiver = threading.Thread(
            target=self._keep_receiving, name=f"answers of {target.entry.name}", daemon=True
        )
        self._receiver.start()

    def dispatch(self, frame: DueFrame) -> None:
        self.record_replies()
        request = Request(frame, self._clock.wall() if self._clock.paced else math.nan)
        if self.lost:
            self._record_missing(request)
            return
        self._pending.append(request)
        self._waiting_since = min(self._waiting_since, request.sent)
        self.target.request(frame.sequence, frame.tick)

    def record_replies(self) -> None:
        while not self._inbox.empty():
            self._handle(*self._inbox.get())

    def drain(self) -> None:
        while self._pending:
            with suppress(queue.Empty):
                self._handle(*self._inbox.get(timeout=_DRAIN_TIMEOUT))

    def halt(self) -> None:
        self._halted.set()
        if self.lost:
            self.target.abandon()  # the thread may be in the middle of a restart
        self._receiver.join()
        self.record_replies()
        super().halt()

    def _handle(self, news: _News, received: float) -> None:
        pending = self._pending
        if isinstance(news, Reply):
            if not self._is_pending(news.sequence):
                return
            while pending[0].frame.sequence < news.sequence:
                self.step_log.unanswered(pending.popleft(), *self.target.passed_over)
            self.step_log.answered(pending.popleft(), news, received)
        elif isinstance(news, TargetLostError):
            subject = "its controller" if isinstance(news, ControllerLostError) else "it"
            self._mark_lost(pending[0].frame.tick if pending else self._clock.tick, news, subject)
            while pending:
                self._record_missing(pending.popleft())
        else:
            self.lost = None
            self.step_log.tally.lost = False
            self._note("is back.")
        self._waiting_since = max(received, pending[0].sent) if pending else math.inf

    def _is_pending(self, sequence: int) -> bool:
        if not self._pending:
            return False
        return self._pending[0].frame.sequence <= sequence <= self._pending[-1].frame.sequence

    def _keep_receiving(self) -> None:
        while not self._halted.is_set():
            try:
                self._receive()
            except TargetLostError as error:
                self._inbox.put((error, self._clock.wall()))
                if not self._restart():
                    return
                self._inbox.put((_Restarted(), self._clock.wall()))

    def _receive(self) -> None:
        reply = self.target.receive(_RECEIVE_TIMEOUT)
        if reply is not None:
            self._inbox.put((reply, self._clock.wall()))
        elif self._inbox.empty() and self._clock.wall() - self._waiting_since > self._timeout:
            raise self._timeout_error()

    def _restart(self) -> bool:
        """Try to start the target again until the run ends. Return whether that succeeded."""
        self.target.stop()
        while self.target.can_return and not self._halted.wait(_RESTART_EVERY):
            try:
                self.target.start()
                return True
            except (GridloopError, OSError):
                self.target.stop()
        return False
