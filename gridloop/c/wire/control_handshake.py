"""Starts a firmware's controller, and checks that it was built for this run."""

import time
from typing import NamedTuple

from gridloop.c.answers import require_options_read
from gridloop.c.build import Precision
from gridloop.c.controller import INIT
from gridloop.c.setup import Setup
from gridloop.c.wire.codec import MalformedError, Reason, Welcome
from gridloop.c.wire.control_codec import (
    ControlWelcome,
    decode_control_welcome,
    encode_control_hello,
)
from gridloop.c.wire.digests import control_digests_of
from gridloop.c.wire.exchange import exchange, steady_probes
from gridloop.c.wire.handshake import REBUILD, require_precision
from gridloop.c.wire.line import Line
from gridloop.c.wire.packets import Kind
from gridloop.core.errors import EstimatorLostError, OptionError

_DIFFERENCES = {
    "parameters": "other parameters of the model",
    "options": "other options",
    "set_points": "other set-points, or other limits of them",
}


class ControlFirmwareError(OptionError):
    """The firmware's controller cannot run. The key is one of `[control]`."""


class WantedController(NamedTuple):
    """What a firmware's controller must have been built for."""

    setup: Setup
    precision: Precision | None = None


def start_controller(
    line: Line, session: int, welcome: Welcome, wanted: WantedController, deadline: float
) -> ControlWelcome | None:
    """Have the device run `gl_control_init` before `time.monotonic()` is at the deadline.

    Return None if a packet was lost, after which only a new session can start the controller.
    Raises `ControlFirmwareError` and `EstimatorLostError`.
    """
    line.forget_heard()
    body = encode_control_hello(session)
    try:
        outcome = exchange(line, Kind.CONTROL_HELLO, body, deadline, steady_probes)
        if outcome.answer is None:
            if outcome.state and outcome.state.reason == Reason.UNKNOWN:
                raise ControlFirmwareError((), f"The firmware holds no controller. {REBUILD}.")
            if time.monotonic() >= deadline:
                raise EstimatorLostError(f"did not return from {INIT}. {line.describe_heard()}")
            return None
        answer = decode_control_welcome(outcome.answer.body)
        if outcome.was_probed:  # the first frame must not queue behind these probes
            exchange(line, Kind.PROBE, b"", deadline, steady_probes)
    except MalformedError as error:
        raise EstimatorLostError(f"sent a malformed handshake: {error}") from None
    try:
        require_precision(welcome, wanted.precision)
        _check(answer, wanted.setup, welcome.capacities.outputs)
    except OptionError as error:
        raise ControlFirmwareError(error.key, error.problem) from None
    return answer


def _check(answer: ControlWelcome, setup: Setup, most_inputs: int) -> None:
    built = answer.digests._asdict()
    wanted = control_digests_of(setup)._asdict()
    if differing := [_DIFFERENCES[name] for name in wanted if built[name] != wanted[name]]:
        problem = f"The firmware's controller was built for {' and '.join(differing)}"
        raise OptionError((), f"{problem}. {REBUILD}.")
    if answer.refusal is not None:
        raise OptionError((), f"{INIT} refused to run: {answer.refusal}")
    if not answer.is_ready:
        raise OptionError(
            (),
            f"{INIT} declares {answer.input_count} inputs and {answer.output_count} outputs, but "
            f"the estimator has at most {most_inputs} outputs, and the plant has "
            f"{len(setup.set_points)} set-points.",
        )
    if len(answer.option_was_read) != len(setup.options):
        raise OptionError((), f"The firmware's table of options was edited. {REBUILD}.")
    require_options_read(setup, answer.option_was_read, INIT)
