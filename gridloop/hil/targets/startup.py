"""Starts all of a scenario's estimators, in parallel."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from gridloop.core.errors import OptionError, RunError, suggest
from gridloop.hil.boards.locking import taking_turns
from gridloop.hil.monitor import Monitor
from gridloop.hil.targets.base import ControllerLostError, Target, TargetLostError
from gridloop.hil.targets.factory import targets_for
from gridloop.hil.targets.inline import InlineTarget
from gridloop.hil.targets.lone_controller import lone_controller
from gridloop.scenarios.scenario import Scenario


@contextmanager
def started_targets(
    scenario: Scenario, monitor: Monitor, debug: bool = False
) -> Iterator[list[Target]]:
    """Yield each estimator's target, ready for its first frame, and close them all afterwards.

    Raises `InputError` for a mistake in an estimator's table or code, and `RunError` if a target
    cannot be reached or does not start.
    """
    with ExitStack() as cleanup:
        with scenario.document.blame():
            targets = targets_for(scenario, debug)
            for notice in scenario.notices:
                monitor.noted(notice)
            computers = [target.computer for target in targets if target.computer]
            cleanup.enter_context(taking_turns(computers, monitor.noted))
            for target in targets:
                target.prepare(monitor.noted)
            _start_all(targets, cleanup)
            for target in targets:
                if target.entry.control and target.entry.control.runs_apart:
                    start_lone_controller(target, cleanup, debug)
        yield targets


def _start_all(targets: Sequence[Target], cleanup: ExitStack) -> None:
    # Inline estimators share this process's imports, so they start one after the other.
    serial = ThreadPoolExecutor(max_workers=1)
    parallel = ThreadPoolExecutor(max_workers=len(targets) or 1)
    # These run last to first: abandon each start, wait for its thread, then close what it opened.
    for target in targets:
        cleanup.callback(target.close)
    for pool in (serial, parallel):
        cleanup.callback(pool.shutdown, cancel_futures=True)
    for target in targets:
        cleanup.callback(target.abandon)
    starts = []
    for target in targets:
        if target.starts_on_callers_thread:
            _start(target)
            continue
        pool = serial if isinstance(target, InlineTarget) else parallel
        starts.append(pool.submit(_start, target))
    for start in starts:
        start.result()


def start_lone_controller(beside: Target, cleanup: ExitStack, debug: bool = False) -> None:
    """Start the controller that runs apart from this target, as its `controller_host`."""
    controller = beside.controller_host = lone_controller(beside, debug)
    cleanup.callback(controller.close)
    try:
        controller.start()
    except TargetLostError as error:
        raise RunError(f"the controller {error}") from None


def _start(target: Target) -> None:
    try:
        target.start()
    except TargetLostError as error:
        problem = f"'{target.entry.name}' on {target.entry.target} {error}"
        if isinstance(error, ControllerLostError):
            problem = f"the controller of {problem}"
        raise RunError("\n".join([problem, *target.warnings()])) from None
    _check_outputs(target)


def _check_outputs(target: Target) -> None:
    """Refuse an estimator none of whose outputs could be scored."""
    scenario = target.scenario
    # What is estimated from measured data often has no column in that data.
    if any(signal.recorded for signal in scenario.signals):
        return
    known = [signal.name for signal in scenario.signals]
    known += [channel.name for channel in scenario.channels_of(*target.entry.sensors)]
    if set(target.outputs).isdisjoint(known):
        first = target.outputs[0]
        raise OptionError(
            ("estimators", target.entry.name, "kind"),
            f"none of its outputs is a signal of the plant. The first is '{first}'. "
            f"{suggest(first, known)}",
        )
