"""Gives an estimator stored frames, and records a step for each step of the original estimator.

A replay never does better than the loop allowed. A step that was skipped or missing there stays so,
and one that was answered after its deadline stays late, whatever the new estimator answers.
"""

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from gridloop.core.errors import GridloopError
from gridloop.core.estimates import Status
from gridloop.core.frames import Frame
from gridloop.core.text import printable
from gridloop.hil.loop.step_log import judged_numbers
from gridloop.hil.monitor import Monitor, Tally
from gridloop.hil.replay.recorded import RecordedRun
from gridloop.hil.targets.agent_base import AgentTarget
from gridloop.hil.targets.base import TargetLostError
from gridloop.hil.targets.reply import Reply
from gridloop.results.storage.recorder import Recorder
from gridloop.results.storage.tables import StepRow, read_table

_COLUMNS = ("time", "status", "faulty", "sampled", "wait", "latency", "undelivered")
_ROWS_AT_ONCE = 1024
_REPORT_EVERY = 0.1  # s of wall time
_LONGEST_WAIT = 0.1  # s, so that Ctrl-C is noticed on every system


class Replayer:
    """Replays the frames of `source`, an estimator that ran in the loop, on a started target."""

    def __init__(
        self,
        recorded: RecordedRun,
        source: str,
        target: AgentTarget,
        recorder: Recorder,
        monitor: Monitor,
    ) -> None:
        self._recorded = recorded
        self._source = source
        self._target = target
        self._recorder = recorder
        self._monitor = monitor
        self._name = target.entry.name
        self._all_nan = np.full(len(target.outputs), np.nan)
        self._tally = Tally(name=self._name, target=target.entry.target)
        self._is_new = True
        """Whether the estimator has had no frame since it was constructed."""
        self._last_report = -math.inf
        self.time = 0.0
        """The simulated time that has been reached."""
        self.lost: str | None = None
        """Why the estimator does not answer at present."""

    def run(self) -> None:
        """Replay to the end. Raises `InputError` if the stored frames are damaged."""
        frames = self._recorded.frames_and_starts(self._source)
        frame, first = next(frames, (None, False))
        for sequence, step in enumerate(self._original_steps(), start=1):
            self.time = step["time"]
            reply = None
            if frame is not None and frame.sequence == sequence:
                reply = self._reply_to(frame, first)
                frame, first = next(frames, (None, False))
            self._record(step, self._as_the_loop_allowed(reply, step, sequence))
            self._record_news()
            self._report()
        self._monitor.progressed(self._recorded.manifest.duration, [self._tally])
        if not self.lost:
            self._target.finish()

    def _original_steps(self) -> Iterator[dict[str, Any]]:
        steps = read_table(self._recorded.folder, f"steps/{self._source}", _COLUMNS)
        for batch in steps.to_batches(_ROWS_AT_ONCE):
            yield from batch.to_pylist()

    def _reply_to(self, frame: Frame, first: bool) -> Reply | None:
        """Return the estimator's reply, or None if it is lost."""
        try:
            if first and not self._is_new:
                self._construct_afresh()
            if self.lost:
                return None
            self._is_new = False
            self._target.replay(frame)
            return self._await_reply()
        except TargetLostError as error:
            self._target.stop()
            self.lost = f"stopped at {frame.time:g} s: it {error}."
            self._tally.lost = True
            self._recorder.note(frame.time, self._name, printable(f"It {self.lost}"))
            self._monitor.noted(f"'{self._name}' {self.lost}")
            return None

    def _construct_afresh(self) -> None:
        """Do what happened to the original estimator when its target came back."""
        if not self.lost:
            self._target.finish()
            self._target.stop()
        try:
            self._target.start()
        except TargetLostError:
            raise
        except (GridloopError, OSError) as error:
            raise TargetLostError(f"could not be started again ({error})") from None
        self.lost = None
        self._tally.lost = False
        self._recorder.note(self.time, self._name, f"It starts afresh, as '{self._source}' did.")

    def _await_reply(self) -> Reply:
        timeout = self._target.patience
        end = time.perf_counter() + timeout
        while (remaining := end - time.perf_counter()) > 0:
            reply = self._target.receive(min(remaining, _LONGEST_WAIT))
            if reply is not None:
                return reply
        problem = f"gave no answer within {timeout:g} s (timing.timeout)"
        raise TargetLostError(problem + self._target.hang_advice())

    def _as_the_loop_allowed(
        self, reply: Reply | None, step: dict[str, Any], sequence: int
    ) -> Reply:
        if step["status"] in (Status.SKIPPED, Status.MISSING):
            message = f"this step of '{self._source}' was {step['status']} in the run"
            return Reply(sequence, Status(step["status"]), message=message)
        if reply is not None:
            return reply
        message = f"it {self.lost}" if self.lost else "the run has not recorded this frame"
        return Reply(sequence, Status.MISSING, message=message)

    def _record(self, step: dict[str, Any], reply: Reply) -> None:
        values, sigma = judged_numbers(reply, self._target.outputs, self._all_nan)
        is_realtime = self._recorded.manifest.clock == "realtime"
        was_late = is_realtime and step["latency"] > self._target.entry.timing.deadline
        if was_late and reply.status in (Status.OK, Status.PARTIAL):
            reply.status = Status.LATE
            reply.message = f"'{self._source}' answered this frame after its deadline in the run"
        row = StepRow(
            time=step["time"],
            status=str(reply.status),
            message=printable(reply.message),
            faulty=step["faulty"],
            sampled=step["sampled"],
            wait=step["wait"],
            lateness=math.nan,
            compute=reply.compute,
            latency=math.nan,
            undelivered=step["undelivered"],
            findings=reply.findings,
            instructions=reply.instructions,
        )
        self._recorder.step(self._name, row, values, sigma)
        self._tally.steps += 1
        self._tally.failed += reply.status is not Status.OK

    def _record_news(self) -> None:
        while self._target.news:
            when, text = self._target.news.popleft()
            self._recorder.note(when, self._name, printable(f"It {text}"))
            self._monitor.noted(f"'{self._name}' {text}")

    def _report(self) -> None:
        now = time.perf_counter()
        if now - self._last_report >= _REPORT_EVERY:
            self._last_report = now
            self._recorder.raise_if_failed()
            self._monitor.progressed(self.time, [self._tally])
