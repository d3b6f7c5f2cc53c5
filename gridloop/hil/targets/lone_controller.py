"""A controller that runs on the testbed, in an agent that has no estimator.

It is given the truth, or the estimates of an external device. Python runs on a thread. C runs in a
process of its own, so that a crash cannot end the testbed.
"""

import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from gridloop.core.arrays import Floats
from gridloop.hil.agent.messages import ControlRequest, Setup
from gridloop.hil.targets.agent_base import Address, AgentTarget
from gridloop.hil.targets.base import Target, TargetLostError
from gridloop.hil.targets.debug import DebugTarget
from gridloop.hil.targets.inline import InlineTarget
from gridloop.hil.targets.local import LocalTarget
from gridloop.scenarios.scenario import EstimatorEntry, Scenario

_RECEIVE_TIMEOUT = 0.05  # s, after which the receiving thread checks whether it should end


class LoneController(AgentTarget):
    """Steps a controller on the values that `ask` is given, and puts its answers in `commands`."""

    def __init__(self, scenario: Scenario, entry: EstimatorEntry, signals: Sequence[str]) -> None:
        super().__init__(scenario, entry)
        self.lost: str | None = None
        """Why it no longer answers. The text continues a sentence that begins "The controller"."""
        code = entry.control.code if entry.control else None
        self._builds = [code.build] if code and code.build else []
        self._signals = list(signals)
        self._asked = 0
        self._asked_at = 0.0  # s
        self._is_realtime = scenario.clock == "realtime"
        self._receiver = threading.Thread(
            target=self._keep_receiving, name="set-points", daemon=True
        )

    def start(self) -> None:
        super().start()
        if self._is_realtime:
            self._receiver.start()

    def ask(self, sequence: int, seconds: float, values: Floats | None) -> None:
        """Request a frame's set-points. `values` has a number for each signal, unless it is None.

        In lockstep this waits for the answer. In real time it never waits, and skips the frame if
        the controller is still busy.
        """
        if self.lost or self.commands.newest < self._asked:
            return
        assert self._connection is not None
        self._asked_at = seconds
        self._asked = sequence
        request = ControlRequest(type="control", sequence=sequence, time=seconds)
        with suppress(OSError):  # the next `receive` finds the cause
            self._connection.send(request, values, self.patience)
        if not self._is_realtime:
            self._await_answer()

    def finish(self) -> None:
        # One that hangs is lost, even if the run ends before its time limit does.
        while self._receiver.is_alive() and self.commands.newest < self._asked:
            self._receiver.join(_RECEIVE_TIMEOUT)
        self._stop_receiving()
        if not self.lost and self.commands.newest == self._asked:
            super().finish()

    def close(self) -> None:
        self._stop_receiving()
        super().close()

    def _setup(self, addresses: list[Address]) -> Setup:
        setup = super()._setup(addresses)
        del setup["estimator"]
        setup["control"] = self._control_setup()
        setup["control"]["signals"] = self._signals
        return setup

    def _await_answer(self) -> None:
        try:
            self.await_command(self._asked)
        except TargetLostError as error:
            if not self._abandoned.is_set():
                self._mark_lost(error)

    def _mark_lost(self, error: TargetLostError) -> None:
        self.lost = f"stopped at {self._asked_at:g} s: it {error}."

    def _keep_receiving(self) -> None:
        while not (self._abandoned.is_set() or self.lost):
            try:
                self.receive(_RECEIVE_TIMEOUT)
            except TargetLostError as error:
                self._mark_lost(error)
            if not self.lost and self.commands.newest < self._asked:
                self._await_answer()

    def _stop_receiving(self) -> None:
        self.abandon()
        if self._receiver.is_alive():
            self._receiver.join()


class _OnThread(LoneController, InlineTarget):
    pass


class _InProcess(LoneController, LocalTarget):
    pass


class _Debugged(LoneController, DebugTarget):
    pass


def lone_controller(beside: Target, debug: bool = False) -> LoneController:
    """Return the controller of this estimator's target, which has not been started yet."""
    control = beside.entry.control
    assert control is not None
    scenario = beside.scenario
    is_c = bool(control.code and control.code.build)
    # It keeps the estimator's name, by which it gets that estimator's model.
    entry = replace(
        beside.entry,
        sensors=(),
        target="local" if is_c else "inline",
        options={},
        requires=(),
        code=None,
        given=None,
    )
    signals = [signal.name for signal in scenario.signals] if control.ideal else beside.outputs
    if is_c:
        return _InProcess(scenario, entry, signals)
    return (_Debugged if debug else _OnThread)(scenario, entry, signals)
