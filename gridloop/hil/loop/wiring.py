"""Connects a scenario's plant, sensors, links and estimators to one clock, and runs it.

Data flows through these objects:

    PlantDriver -> SensorStation -> FrameScheduler -> Dispatcher -> StepLog

There is one station for each sensor, and one of each of the last three for each estimator. The
`FrameLog` of an estimator records which of the scheduler's samples its agent has put into frames.
In a closed loop, a `ControlLoop` carries one estimator's set-points back to the `PlantDriver`.
"""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial

import simpy

from gridloop.core.errors import listing
from gridloop.core.randomness import Streams
from gridloop.core.text import printable
from gridloop.core.ticks import to_seconds
from gridloop.hil.loop.clock import Clock
from gridloop.hil.loop.control import ControlLoop
from gridloop.hil.loop.dispatch import Dispatcher, LockstepDispatcher, RealtimeDispatcher
from gridloop.hil.loop.event_batcher import EventBatcher
from gridloop.hil.loop.frame_log import FrameLog, SampleLog
from gridloop.hil.loop.frame_scheduler import FrameScheduler
from gridloop.hil.loop.plant_driver import PlantDriver
from gridloop.hil.loop.sensor_station import SensorStation
from gridloop.hil.loop.step_log import StepLog
from gridloop.hil.monitor import Monitor
from gridloop.hil.targets.base import Target
from gridloop.network.link import Link
from gridloop.network.protocol import Protocol, Server
from gridloop.results.storage.recorder import Recorder
from gridloop.scenarios.scenario import Scenario
from gridloop.sensors.base import NodeEvent, Reading
from gridloop.sensors.faults import Fault

_REPORT_EVERY = 0.1  # s of wall time


class RunLoop:
    """The loop of one run, whose targets have been started.

    `taps` holds, by sensor, the servers that show its messages to clients other than estimators.
    `cleanup` closes the plant, also if this constructor fails.
    """

    def __init__(
        self,
        scenario: Scenario,
        targets: Sequence[Target],
        taps: Mapping[str, Server],
        recorder: Recorder,
        monitor: Monitor,
        cleanup: ExitStack,
    ) -> None:
        self.clock = Clock(paced=scenario.clock == "realtime")
        self.dispatchers: list[Dispatcher] = []
        self._recorder = recorder
        self._monitor = monitor
        self._faults = scenario.faults
        self._last_report = 0.0  # s of wall time
        self._plant_driver = PlantDriver(scenario, self.clock, recorder)
        cleanup.callback(self._plant_driver.close)
        self._end = self._plant_driver.end
        self._frame_closers: list[simpy.Process] = []
        self._control_loop: ControlLoop | None = None
        self._sample_log = SampleLog(recorder, is_shared=len(targets) > 1)

        links = {
            name: part.cls(part.options, self.clock, Streams(scenario.seed, ("links", name)))
            for name, part in scenario.links.items()
        }
        self._stations = {
            name: SensorStation(name, scenario, self._plant_driver, links)
            for name in scenario.sensors
        }
        for name, server in taps.items():
            _connect_tap(self._stations[name], scenario.protocol_of(name), server)

        # The order in which processes start decides ties on the clock, and so it affects results.
        for link in links.values():
            link.start(self._end)
        self.clock.process(self._plant_driver.apply_events())
        for rate in sorted({objective.rate for objective in scenario.objectives.values()}):
            self.clock.process(self._plant_driver.record_truth(rate))
        for station in self._stations.values():
            self.clock.process(station.run())
        for target in targets:
            self._connect_estimator(target, links)

    def run(self) -> None:
        """Run to the end. If that is interrupted, the replies so far are still recorded."""
        try:
            self.clock.run_to_end(self._before_tick, self._when_idle)
            for dispatcher in self.dispatchers:
                dispatcher.drain()
        finally:
            self._plant_driver.move_to(self._end)
            if self._control_loop:
                self._control_loop.halt()
            for dispatcher in self.dispatchers:
                dispatcher.record_replies()
                dispatcher.halt()
                dispatcher.step_log.frame_log.record_receipts()
                self._record_news(dispatcher.target)
        self._report(to_seconds(self._end))
        for dispatcher in self.dispatchers:
            if not dispatcher.lost:
                dispatcher.target.finish()
            if dispatcher.target.controller_host is not dispatcher.target:
                dispatcher.target.controller_host.finish()

    def idle_fault_warnings(self) -> list[str]:
        """Return a warning for each fault that has changed no value."""
        acted = {index for station in self._stations.values() for index in station.injector.acted}
        return [
            _idle_fault_warning(fault.kind, fault.options, to_seconds(self._end))
            for index, fault in enumerate(self._faults)
            if index not in acted
        ]

    def _connect_estimator(self, target: Target, links: Mapping[str, Link]) -> None:
        frame_log = FrameLog(target, self._recorder, self._sample_log)
        dispatcher_class = RealtimeDispatcher if self.clock.paced else LockstepDispatcher
        dispatcher = dispatcher_class(
            target=target,
            clock=self.clock,
            step_log=StepLog(target, self._recorder, frame_log),
            note=partial(self._note, target.entry.name),
        )
        self.dispatchers.append(dispatcher)
        stations = [self._stations[name] for name in target.entry.sensors]
        scheduler = FrameScheduler(self._plant_driver, target, stations, frame_log)
        self.clock.process(scheduler.open_frames())
        dispatch = dispatcher.dispatch
        if target.entry.control:
            self._control_loop = ControlLoop(dispatcher, self._plant_driver, links)
            dispatch = self._control_loop.dispatch
        self._frame_closers.append(self.clock.process(scheduler.close_frames(dispatch)))

    def _before_tick(self, tick: int) -> None:
        self._plant_driver.move_to(tick)
        # With no estimator left to answer, the rest of the run need not wait for the wall clock.
        if self.clock.paced and not self._is_any_answer_to_come(tick):
            self.clock.paced = False

    def _is_any_answer_to_come(self, tick: int) -> bool:
        for dispatcher, frame_closer in zip(self.dispatchers, self._frame_closers, strict=True):
            is_lost_for_good = dispatcher.lost and not dispatcher.target.can_return
            has_had_all_frames = tick >= self._end and not frame_closer.is_alive
            if not (is_lost_for_good or has_had_all_frames):
                return True
        return False

    def _when_idle(self) -> None:
        wall = self.clock.wall()
        if wall - self._last_report < _REPORT_EVERY:
            return
        self._last_report = wall
        self._recorder.raise_if_failed()
        for dispatcher in self.dispatchers:
            dispatcher.record_replies()
            dispatcher.step_log.frame_log.record_receipts()
            self._record_news(dispatcher.target)
        now = wall if self.clock.paced else to_seconds(self.clock.tick)
        self._report(min(now, to_seconds(self._end)))

    def _report(self, time: float) -> None:
        tallies = [dispatcher.step_log.current_tally() for dispatcher in self.dispatchers]
        self._monitor.progressed(time, tallies)

    def _record_news(self, target: Target) -> None:
        while target.news:
            time, text = target.news.popleft()
            self._note(target.entry.name, text, time)

    def _note(self, estimator: str, text: str, time: float | None = None) -> None:
        time = to_seconds(self.clock.tick) if time is None else time
        self._recorder.note(time, estimator, printable(f"It {text}"))
        self._monitor.noted(f"'{estimator}' {text}")


def _idle_fault_warning(kind: str, fault: Fault, end: float) -> str:
    problem = f"The {kind} fault on {listing(fault.channels, 3)} changed no sample"
    start = min(fault.at) if fault.at else fault.start
    if start >= end:
        return f"{problem}: it starts at {start:g} s, but the run ends at {end:g} s."
    return f"{problem}. Check that a sample is taken while it is active."


def _connect_tap(station: SensorStation, protocol: Protocol, server: Server) -> None:
    """Publish each of a sensor's messages on the server as soon as it has crossed the link."""
    batcher = EventBatcher(station.clock, protocol)

    def publish(reading: Reading | None) -> None:
        if reading:
            station.clock.pace()
            server.publish(reading.payload)

    def publish_event(event: NodeEvent) -> None:
        batcher.add(event)
        publish(batcher.take(station.clock.tick))

    station.on_event.append(publish_event)
    station.on_delivery.append(publish)
