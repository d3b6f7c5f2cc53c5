"""Decides the final status of each of one estimator's steps, and records the step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.errors import listing
from gridloop.core.estimates import Status
from gridloop.core.shown_units import pooled_unit
from gridloop.core.signals import Signal
from gridloop.core.text import printable
from gridloop.core.ticks import to_seconds
from gridloop.hil.loop.frame_log import FrameLog
from gridloop.hil.loop.frame_scheduler import DueFrame
from gridloop.hil.monitor import Tally
from gridloop.hil.targets.base import Target
from gridloop.hil.targets.reply import Reply
from gridloop.results.storage.recorder import Recorder
from gridloop.results.storage.tables import StepRow
from gridloop.sensors.base import Reading

# A compute time cannot exceed the round trip by more than the two clocks' errors.
_CLOCK_RATE_TOLERANCE = 1.01
_CLOCK_RESOLUTION = 1e-3  # s

NOTHING_FINITE = "every value is NaN or infinite"
"""The message of a step that is `invalid` although its answer was well-formed."""


@dataclass(slots=True)
class Request:
    """The request for one frame's estimate."""

    frame: DueFrame
    sent: float
    """On the wall clock, in seconds since the run began."""


class StepLog:
    """Records one estimator's steps, in the order of their frames, and keeps its live `tally`."""

    def __init__(self, target: Target, recorder: Recorder, frame_log: FrameLog) -> None:
        entry = target.entry
        scenario = target.scenario
        self._name = entry.name
        self._outputs = target.outputs
        self._deadline = entry.timing.deadline
        self._realtime = scenario.clock == "realtime"
        self._is_emulated = target.memory is not None
        self._recorder = recorder
        self.frame_log = frame_log
        self._all_nan = np.full(len(target.outputs), np.nan)
        self._channels_by_sensor = [scenario.channels_of(sensor) for sensor in entry.sensors]
        self._skipped_samples: Sequence[Reading | None] = ()
        self._undelivered = 0
        self._live_error = _LiveError(scenario.signals, target.outputs)
        self._last_truth: Floats | None = None
        self._last_values = self._all_nan
        self.overstated_compute = False
        """Whether the estimator has claimed a compute time longer than the round trip."""
        self.tally = Tally(
            name=entry.name,
            target=entry.target,
            group=self._live_error.group,
            unit=self._live_error.unit,
        )

    def answered(self, request: Request, reply: Reply, received: float) -> None:
        """Record a step whose reply came at the wall time `received`."""
        frame = request.frame
        if reply.status is Status.MISSING:  # a gap on a serial line, so no estimate has come
            latency = math.nan
        elif self._realtime:
            latency = received - to_seconds(frame.tick)
        else:
            latency = to_seconds(frame.closed - frame.tick) + received - request.sent
        values, sigma = judged_numbers(reply, self._outputs, self._all_nan)
        self._undelivered = reply.missed
        # Only an external device, which reports its own compute time, can be this wrong.
        if reply.compute > _CLOCK_RATE_TOLERANCE * (received - request.sent) + _CLOCK_RESOLUTION:
            self.overstated_compute = True
            reply.compute = math.nan
        is_late = self._realtime and latency > self._deadline
        if is_late and reply.status in (Status.OK, Status.PARTIAL):
            reply.status = Status.LATE
            reply.message = (
                f"it took {1e3 * latency:.4g} ms, and was due in {1e3 * self._deadline:.4g} ms"
            )
        self._record(self._row(request, reply, latency), values, sigma)
        self._last_truth = frame.truth
        self._last_values = values

    def unanswered(self, request: Request, status: Status, message: str) -> None:
        """Record a step that got no reply."""
        reply = Reply(sequence=request.frame.sequence, status=status, message=message)
        self._record(self._row(request, reply, math.nan), self._all_nan, self._all_nan)
        if status is Status.MISSING:
            self.frame_log.forget_old_samples()

    def current_tally(self) -> Tally:
        """Return the tally, with the error of the last estimate."""
        if self._last_truth is not None:
            self.tally.error = self._live_error.of(self._last_values, self._last_truth)
        return self.tally

    def _row(self, request: Request, reply: Reply, latency: float) -> StepRow:
        frame = request.frame
        samples = frame.samples
        # As on the agent, a skipped frame leaves its samples to the next.
        if self._skipped_samples:
            samples = [new or old for new, old in zip(samples, self._skipped_samples, strict=True)]
        self._skipped_samples = samples if reply.status is Status.SKIPPED else ()
        faulty = []
        sampled = []
        for channels, sample in zip(self._channels_by_sensor, samples, strict=True):
            sampled.append(to_seconds(sample.tick) if sample else math.nan)
            if sample and sample.faulty:
                faulty += [channels[position].name for position in sample.faulty]
        return StepRow(
            time=to_seconds(frame.tick),
            status=str(reply.status),
            message=printable(reply.message) if reply.message else "",
            faulty=faulty,
            sampled=sampled,
            wait=to_seconds(frame.closed - frame.tick),
            lateness=request.sent - to_seconds(frame.closed) if self._realtime else math.nan,
            compute=reply.compute,
            latency=latency,
            undelivered=self._undelivered,
            findings=reply.findings,
            instructions=reply.instructions,
        )

    def _record(self, step: StepRow, values: Floats, sigma: Floats) -> None:
        self.frame_log.record_receipts()  # first, so that no step is stored without its frame
        self._recorder.step(self._name, step, values, sigma)
        self.tally.steps += 1
        if step.status != Status.OK:
            self.tally.failed += 1
        if self._is_emulated:  # its latency is no chip's
            return
        if not step.latency <= self._deadline:  # also for NaN, where no reply came
            self.tally.misses += 1
        self.tally.latency = step.latency


def judged_numbers(reply: Reply, outputs: Sequence[str], all_nan: Floats) -> tuple[Floats, Floats]:
    """Return the values and sigmas to record. Change the reply's status if a value is not finite.

    `all_nan` has a NaN for each output.
    """
    values = _judged_values(reply, outputs, all_nan)
    if reply.sigma is None:
        return values, all_nan
    return values, np.where(np.isnan(values), np.nan, reply.sigma)


def _judged_values(reply: Reply, outputs: Sequence[str], all_nan: Floats) -> Floats:
    if reply.status is not Status.OK:
        return all_nan
    values = all_nan if reply.values is None else reply.values
    finite = np.isfinite(values)
    if np.count_nonzero(finite) == len(finite):
        return values
    if not finite.any():
        reply.status = Status.INVALID
        reply.message = NOTHING_FINITE
        return all_nan
    names = [name for name, ok in zip(outputs, finite, strict=True) if not ok]
    reply.status = Status.PARTIAL
    reply.message = reply.message or f"NaN or infinite for {listing(names, 4)}"
    return np.where(finite, values, np.nan)


class _LiveError:
    """The RMS error of one estimate, in per unit, for the progress display.

    It covers the first group of signals that the estimator gives, without angles, so that it mixes
    no units.
    """

    def __init__(self, signals: Sequence[Signal], outputs: Sequence[str]) -> None:
        output_index = {name: index for index, name in enumerate(outputs)}
        estimated = {
            index: signal
            for index, signal in enumerate(signals)
            if signal.group and signal.name in output_index
        }
        angles_last = sorted(estimated.values(), key=lambda signal: signal.angle)
        self.group = next((signal.group for signal in angles_last), None)
        shown = {
            index: signal
            for index, signal in estimated.items()
            if signal.group == self.group and not signal.angle
        }
        self.unit = pooled_unit(shown.values())
        self._in_truth = np.array(list(shown), dtype=int)
        self._in_outputs = np.array([output_index[s.name] for s in shown.values()], dtype=int)
        self._bases = np.array([signal.base for signal in shown.values()])

    def of(self, values: Floats, truth: Floats) -> float:
        if not len(self._bases):
            return math.nan
        errors = (values[self._in_outputs] - truth[self._in_truth]) / self._bases
        return math.hypot(*errors) / math.sqrt(len(errors))
