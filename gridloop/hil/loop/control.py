"""Carries a controller's set-points to the plant, and records what becomes of each.

    frame's time --- timing.delay ---> they leave --- link ---> limits ---> plant

They leave at a fixed time however soon the controller answers. So no result of a lockstep run
depends on wall time, and a real-time run that misses no deadline gives the same set-points.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from gridloop.core.control import CONTROL, CommandStatus
from gridloop.core.errors import listing
from gridloop.core.text import printable
from gridloop.core.ticks import TICKS_PER_SECOND, to_seconds, to_ticks
from gridloop.hil.loop.clock import Priority
from gridloop.hil.loop.dispatch import Dispatcher
from gridloop.hil.loop.frame_scheduler import DueFrame
from gridloop.hil.loop.plant_driver import PlantDriver
from gridloop.hil.targets.commands import Command
from gridloop.hil.targets.lone_controller import LoneController
from gridloop.network.link import SET_POINTS, Link, Packet
from gridloop.results.storage.tables import CommandRow
from gridloop.sensors.base import Process

_HEADER_BYTES = 8  # the frame's number, by which the plant knows an overtaken message
_VALUE_BYTES = 8


class ControlLoop:
    """The way back from the controller of one estimator, whose frames pass through `dispatch`."""

    def __init__(
        self, dispatcher: Dispatcher, plant_driver: PlantDriver, links: Mapping[str, Link]
    ) -> None:
        target = dispatcher.target
        control = target.entry.control
        self._host = target.controller_host
        assert control is not None
        assert self._host.controller is not None
        self._dispatcher = dispatcher
        self._plant_driver = plant_driver
        self._clock = plant_driver.clock
        self._recorder = plant_driver.recorder
        self._is_ideal = control.ideal
        self._rate = target.entry.timing.rate
        self._delay = control.timing.delay
        self._link = links[control.timing.link] if control.timing.link else None
        self._fallback_after = control.timing.fallback_after
        self._names = self._host.controller["outputs"]
        set_points = [target.scenario.set_points[name] for name in self._names]
        self._low = np.array([set_point.low for set_point in set_points])
        self._high = np.array([set_point.high for set_point in set_points])
        self._under_way: dict[int, tuple[int, Command | None]] = {}
        """The tick of each frame whose set-points have no fate yet, and they if they have left."""
        self._newest_arrived = 0
        self._last_set: dict[str, int] = {}
        """The frame that each set-point follows, unless it is on its schedule."""

    def dispatch(self, frame: DueFrame) -> None:
        """Request a frame's estimate, and start its set-points on their way."""
        self._under_way[frame.sequence] = (frame.tick, None)
        self._dispatcher.dispatch(frame)
        if self._is_ideal:
            assert isinstance(self._host, LoneController)
            self._host.ask(frame.sequence, to_seconds(frame.tick), frame.truth)
        due = self._after(frame.tick, self._delay)
        if due < self._plant_driver.end:
            self._clock.process(self._send(frame.sequence, due))

    def halt(self) -> None:
        """Record the set-points that the end of the run has overtaken."""
        for sequence in list(self._under_way):
            self._record_all(sequence, CommandStatus.AFTER_END)

    def _after(self, frame_tick: int, seconds: float) -> int:
        """Return the tick that is so long after a frame's time.

        It is rounded once, as the instants of frames and samples are. At a rate such as 30, a sum
        of two rounded times would fall now on one of those, and now a tick before or after it.
        """
        number = round(to_seconds(frame_tick) * self._rate)
        if round(number * TICKS_PER_SECOND / self._rate) != frame_tick:  # at a plant's own row
            return frame_tick + to_ticks(seconds)
        periods = seconds * self._rate
        if math.isclose(periods, round(periods), rel_tol=1e-12):
            periods = round(periods)
        return round((number + periods) * TICKS_PER_SECOND / self._rate)

    def _send(self, sequence: int, due: int) -> Process:
        yield self._clock.until(due, Priority.SET_POINTS)
        command = self._command_in_time(sequence, to_seconds(due))
        self._under_way[sequence] = (self._under_way[sequence][0], command)
        if command is None:
            is_lost = self._is_host_lost()
            self._record_all(sequence, CommandStatus.MISSING if is_lost else CommandStatus.LATE)
            return
        if command.status:
            self._record_all(sequence, command.status, command.message)
            return
        if self._link:
            size = _HEADER_BYTES + _VALUE_BYTES * len(self._names)
            loss = yield from self._link.carry(Packet(CONTROL, size, SET_POINTS, downlink=True))
            if loss:
                self._record_all(sequence, CommandStatus.LOST, loss)
                return
            yield self._clock.until(self._clock.tick, Priority.SET_POINTS)
        if self._clock.tick >= self._plant_driver.end:
            self._record_all(sequence, CommandStatus.AFTER_END)
        elif sequence < self._newest_arrived:
            self._record_all(sequence, CommandStatus.OVERTAKEN, has_arrived=True)
        else:
            self._newest_arrived = sequence
            self._apply(command)

    def _command_in_time(self, sequence: int, due: float) -> Command | None:
        """Return the controller's answer. In real time, wait for it until `due` and no longer."""
        if not self._clock.paced:
            return self._host.commands.take(sequence, 0.0)
        command = self._host.commands.take(sequence, due - self._clock.wall())
        # The testbed may be behind its schedule, which must not give the controller more time.
        if command is None or self._clock.wall_at(command.received) > due:
            return None
        return command

    def _is_host_lost(self) -> bool:
        if isinstance(self._host, LoneController) and (self._host.lost or self._is_ideal):
            return bool(self._host.lost)
        self._dispatcher.record_replies()
        return bool(self._dispatcher.lost)

    def _apply(self, command: Command) -> None:
        assert command.values is not None
        requested = dict(zip(self._names, command.values.tolist(), strict=True))
        limited = np.clip(command.values, self._low, self._high).tolist()
        applied = {
            name: value
            for name, value in zip(self._names, limited, strict=True)
            if math.isfinite(requested[name])
        }
        if applied:
            applied |= self._plant_driver.command(applied)
            self._last_set |= dict.fromkeys(applied, command.sequence)
            self._plan_fallback(command.sequence)

        def status_of(name: str) -> CommandStatus:
            if name not in applied:
                return CommandStatus.REFUSED
            is_unchanged = _stands_for(requested[name], applied[name])
            return CommandStatus.APPLIED if is_unchanged else CommandStatus.CLIPPED

        self._record(command.sequence, status_of, "", True, applied)

    def _plan_fallback(self, sequence: int) -> None:
        if self._fallback_after is not None:
            frame_tick, _ = self._under_way[sequence]
            on_link = self._clock.tick - self._after(frame_tick, self._delay)
            tick = self._after(frame_tick, self._delay + self._fallback_after) + on_link
            if tick < self._plant_driver.end:
                self._clock.process(self._fall_back(sequence, tick))

    def _fall_back(self, sequence: int, tick: int) -> Process:
        """Release the set-points that no frame has set since this one."""
        yield self._clock.until(tick, Priority.FALLBACK)
        names = [name for name, last in self._last_set.items() if last == sequence]
        if names:
            self._plant_driver.release(names)
            self._record_fallback(names)

    def _record_fallback(self, names: Sequence[str]) -> None:
        now = to_seconds(self._clock.tick)
        for name in names:
            del self._last_set[name]
            row = CommandRow(
                time=now,
                set_point=name,
                status=str(CommandStatus.FALLBACK),
                requested=math.nan,
                applied=math.nan,
                arrival=now,
                compute=math.nan,
                message="",
            )
            self._recorder.command(row)
        text = f"Without set-points for {self._fallback_after:g} s, the schedule holds again for"
        self._recorder.note(now, CONTROL, printable(f"{text} {listing(names, 3)}."))

    def _record_all(
        self, sequence: int, status: CommandStatus, message: str = "", has_arrived: bool = False
    ) -> None:
        self._record(sequence, lambda name: status, message, has_arrived, {})

    def _record(
        self,
        sequence: int,
        status_of: Callable[[str], CommandStatus],
        message: str,
        has_arrived: bool,
        applied: Mapping[str, float],
    ) -> None:
        tick, command = self._under_way.pop(sequence)
        values = command.values if command else None
        for position, name in enumerate(self._names):
            row = CommandRow(
                time=to_seconds(tick),
                set_point=name,
                status=str(status_of(name)),
                requested=math.nan if values is None else float(values[position]),
                applied=applied.get(name, math.nan),
                arrival=to_seconds(self._clock.tick) if has_arrived else math.nan,
                compute=command.compute if command else math.nan,
                message=printable(message) if message else "",
            )
            self._recorder.command(row)


def _stands_for(requested: float, taken: float) -> bool:
    """Return whether a request is the value taken, or the float32 that is nearest to it.

    Over Modbus or in single precision, that is the only way to ask for a limit such as 0.1.
    """
    with np.errstate(over="ignore"):
        return requested in (taken, float(np.float32(taken)))
