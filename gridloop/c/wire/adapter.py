"""An `Estimator` whose steps run on a device at the other end of a serial line."""

import math
import threading
import time
from collections.abc import Callable
from typing import NoReturn

import numpy as np

from gridloop.c.answers import Declaration, estimate_of
from gridloop.c.build import Precision
from gridloop.c.setup import Setup
from gridloop.c.wire import codec
from gridloop.c.wire.codec import MalformedError, Reason, State, Welcome
from gridloop.c.wire.control_codec import ControlWelcome, RawCommand, decode_command, encode_control
from gridloop.c.wire.control_handshake import WantedController, start_controller
from gridloop.c.wire.exchange import Outcome, exchange, few_probes
from gridloop.c.wire.handshake import advice_on_room, checked_declaration, open_session
from gridloop.c.wire.line import Line, Port
from gridloop.c.wire.packets import Kind, size_on_line
from gridloop.core.arrays import Floats
from gridloop.core.errors import EstimatorLostError, OptionError, StepMissedError
from gridloop.core.estimates import Estimator, TimedEstimate
from gridloop.core.frames import Frame
from gridloop.core.sigmas import Sigmas

_SHORTEST_SILENCE = 0.05  # s before a probe; a USB adapter alone may hold bytes for 16 ms each way
_TIMER_RANGE = 2**32  # ticks


def _ignore(text: str) -> None:
    pass


class SerialEstimator(Estimator):
    """Makes the handshake, and then has the device step each frame.

    - `port`: an open port of pyserial. Its timeouts are set here, and the caller closes it.
    - `setup`: what the firmware must have been built for.
    - `timeout`: the seconds that a step may take, with the bytes on the line.
    - `start_timeout`: the seconds that the device may take to start and to run `gl_init`.
    - `sigmas`: the model's method of this name. By default they follow from the channels.
    - `precision`: the one that the firmware must have, if any.
    - `log`: takes the text that the device prints, in pieces that need not be whole lines.
    - `stop`: another thread sets it to abandon the handshake or a step.
    - `controller`: what the firmware's controller must be, if `control` is going to be called.

    The constructor raises `OptionError` if the firmware does not suit the run or `gl_init` refuses,
    and `EstimatorLostError` if the device cannot be reached.
    """

    def __init__(
        self,
        port: Port,
        setup: Setup,
        *,
        timeout: float,
        start_timeout: float,
        sigmas: Callable[[Frame], Floats] | None = None,
        precision: Precision | None = None,
        log: Callable[[str], None] = _ignore,
        stop: threading.Event | None = None,
        controller: WantedController | None = None,
    ) -> None:
        self._setup = setup
        self._timeout = timeout
        self._precision = precision
        usual_sigmas = Sigmas(setup.channels)
        self._sigmas = sigmas or (lambda frame: usual_sigmas.of(frame.values))
        self._stated_sigmas = np.array([channel.sigma for channel in setup.channels])
        self._line = Line(port, timeout, log, stop or threading.Event())
        self._wanted_controller = controller
        welcome, self._declaration, control_welcome = self._shake_hands(start_timeout)
        self.control_welcome = control_welcome
        """What the firmware says of its controller, if one was asked for."""
        self.outputs = self._declaration.outputs
        self.detects = self._declaration.detects
        self.welcome = welcome
        """What the firmware says of itself, such as `real_size` and `ticks_per_second`."""
        self.counts = self._line.counts
        """The gaps, corrupt packets, resets and bytes so far."""
        self.ticks: int | None = None
        """The ticks of the device's timer that the last step took, or None after a gap."""
        # Until a step has been timed, it is taken to last as long as its answer is on the line.
        answer_size = size_on_line(2 * welcome.real_size * len(self.outputs))
        self._round_trip = self._line.seconds_for(answer_size)
        self._control_round_trip = self._round_trip
        self._sequence = 0  # of the last frame

    def step(self, frame: Frame) -> TimedEstimate:
        """Return the device's estimate.

        Raises `StepMissedError` for a gap, and `EstimatorLostError` if no further step can work.
        """
        self.ticks = None
        self._sequence = frame.sequence
        body = self._encoded(frame)
        began = time.monotonic()
        try:
            outcome = self._exchange(Kind.FRAME, body, self._round_trip)
            if outcome.state:
                self._raise_for_gap(frame, outcome, outcome.state)
            if outcome.answer is None:
                problem = f"gave no answer within {self._timeout:.3g} s (timing.timeout)"
                raise EstimatorLostError(f"{problem}. {self._line.describe_heard()}")
            raw, self.ticks = codec.decode_estimate(
                outcome.answer.body, self._setup, self._declaration, self.welcome.real_size
            )
        except MalformedError as error:
            raise EstimatorLostError(f"sent a malformed answer: {error}") from None
        self._round_trip = time.monotonic() - began
        compute = self._seconds(self.ticks, self._round_trip)
        return estimate_of(raw, self._setup, self._declaration, compute)

    def control(self, inputs: Floats) -> tuple[RawCommand, float]:
        """Step the controller for the last frame. Return its answer, and the seconds that it took.

        It raises as `step` does.
        """
        assert self.control_welcome is not None
        real_size = self.welcome.real_size
        body = encode_control(inputs, self._session, self._sequence, real_size)
        began = time.monotonic()
        try:
            outcome = self._exchange(Kind.CONTROL, body, self._control_round_trip)
            if outcome.state:
                self._raise_for_lost_command(outcome, outcome.state)
            if outcome.answer is None:
                problem = f"gave no set-points within {self._timeout:.3g} s (timing.timeout)"
                raise EstimatorLostError(f"{problem}. {self._line.describe_heard()}")
            outputs = len(self.control_welcome.outputs)
            command = decode_command(outcome.answer.body, outputs, real_size)
        except MalformedError as error:
            raise EstimatorLostError(f"sent a malformed answer: {error}") from None
        self._control_round_trip = time.monotonic() - began
        return command, self._seconds(command.ticks, self._control_round_trip)

    def log_the_rest(self) -> None:
        """Log what the device has printed since its last answer. No step may be running."""
        self._line.log_the_rest()

    def _shake_hands(self, patience: float) -> tuple[Welcome, Declaration, ControlWelcome | None]:
        """Open a session within so many seconds, and start the controller if one is wanted."""
        deadline = time.monotonic() + patience
        while True:
            self._session, welcome = open_session(self._line, patience)
            declaration = checked_declaration(welcome, self._setup, self._precision)
            wanted = self._wanted_controller
            if wanted is None:
                return welcome, declaration, None
            if started := start_controller(self._line, self._session, welcome, wanted, deadline):
                return welcome, declaration, started

    def _encoded(self, frame: Frame) -> bytes:
        count = len(frame.events)
        room = self.welcome.capacities.events
        if count > room:
            problem = f"got a frame with {count} events, but its firmware has room for {room}"
            raise EstimatorLostError(f"{problem}. {advice_on_room('events', 2 * count)}")
        sigmas = self._sigmas(frame)
        changed = None if np.array_equal(sigmas, self._stated_sigmas) else sigmas
        return codec.encode_frame(frame, changed, self._session, self.welcome.real_size)

    def _exchange(self, kind: Kind, body: bytes, last_round_trip: float) -> Outcome:
        line = self._line
        line.forget_heard()
        deadline = time.monotonic() + self._timeout
        usual = line.seconds_for(size_on_line(len(body))) + 1.5 * last_round_trip
        outcome = exchange(line, kind, body, deadline, few_probes(usual + _SHORTEST_SILENCE))
        self.counts.corrupt_packets += outcome.damaged_requests + outcome.damaged_answers
        return outcome

    def _raise_for_gap(self, frame: Frame, outcome: Outcome, state: State) -> NoReturn:
        if state.session != self._session:
            self.counts.gaps += 1
            self._start_afresh()
            raise StepMissedError("the device was reset")
        was_stepped = state.sequence == frame.sequence
        is_about_a_copy = was_stepped and state.reason == Reason.OUT_OF_ORDER
        if state.reason != Reason.PROBED and not is_about_a_copy:
            why = "out of order" if state.reason == Reason.OUT_OF_ORDER else "malformed"
            raise EstimatorLostError(f"refused frame {frame.sequence} as {why}")
        self.counts.gaps += 1
        if was_stepped:
            what, was_damaged = "estimate", outcome.damaged_answers
        else:
            what, was_damaged = "frame", outcome.damaged_requests
        fate = "corrupted" if was_damaged else "lost"
        raise StepMissedError(f"the {what} was {fate} on the serial line")

    def _raise_for_lost_command(self, outcome: Outcome, state: State) -> NoReturn:
        if state.session != self._session:
            self._start_afresh()
            raise StepMissedError("the device was reset")
        # A request is out of order only if the line has delivered a copy of it before.
        if state.reason not in (Reason.PROBED, Reason.OUT_OF_ORDER):
            raise EstimatorLostError(f"refused its inputs for frame {self._sequence}")
        if outcome.damaged_requests:
            raise StepMissedError("the controller's inputs were corrupted on the serial line")
        if outcome.damaged_answers:
            raise StepMissedError("the set-points were corrupted on the serial line")
        raise StepMissedError("the controller's inputs or set-points were lost on the serial line")

    def _start_afresh(self) -> None:
        self.counts.resets += 1
        try:
            welcome, _, control_welcome = self._shake_hands(self._timeout)
        except OptionError as error:
            problem = str(error).removesuffix(".")
            raise EstimatorLostError(f"was reset, and could not start again: {problem}") from None
        except EstimatorLostError as error:
            raise EstimatorLostError(f"was reset, and then {error}") from None
        if (welcome, control_welcome) != (self.welcome, self.control_welcome):
            raise EstimatorLostError("was reset, and came back with other firmware")

    def _seconds(self, ticks: int, round_trip: float) -> float:
        """Return the step's duration, or NaN without a timer, or if that may have gone round."""
        rate = self.welcome.ticks_per_second
        may_have_wrapped = ticks + _TIMER_RANGE <= round_trip * rate
        return math.nan if rate == 0 or may_have_wrapped else ticks / rate
