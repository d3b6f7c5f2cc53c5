"""Starts a session with a device, and checks that its firmware was built for this run."""

import time

from gridloop.c.answers import Declaration, require_options_read
from gridloop.c.build import Precision
from gridloop.c.setup import Setup
from gridloop.c.wire.codec import MalformedError, VersionError, Welcome, decode_welcome
from gridloop.c.wire.digests import digests_of
from gridloop.c.wire.exchange import exchange, steady_probes
from gridloop.c.wire.line import Line
from gridloop.c.wire.packets import Kind
from gridloop.core.errors import EstimatorLostError, OptionError

REBUILD = "Write it again with `gridloop firmware`, then build and flash it"

_DIFFERENCES = {
    "sigmas": "other sigmas of the channels",
    "period": "another rate of frames",
    "parameters": "other parameters of the model (a mismatch draws them anew for each seed)",
    "options": "other options",
    "names": "other outputs or branches of the model",
}


class FirmwareError(OptionError):
    """The firmware on the device does not suit this run."""


def open_session(line: Line, patience: float) -> tuple[int, Welcome]:
    """Have the device run `gl_init` within so many seconds. Return the session and its answer."""
    deadline = time.monotonic() + patience
    line.forget_heard()
    try:
        while time.monotonic() < deadline:
            outcome = exchange(line, Kind.HELLO, b"", deadline, steady_probes)
            if outcome.answer:
                welcome = decode_welcome(outcome.answer.body)
                if outcome.was_probed:  # the first frame must not queue behind these probes
                    exchange(line, Kind.PROBE, b"", deadline, steady_probes)
                return outcome.tag, welcome
    except VersionError as error:
        raise FirmwareError((), f"The firmware has {error}. {REBUILD}.") from None
    except MalformedError as error:
        raise EstimatorLostError(f"sent a malformed handshake: {error}") from None
    heard = line.describe_heard()
    raise EstimatorLostError(f"did not answer the handshake within {patience:.3g} s. {heard}")


def checked_declaration(welcome: Welcome, setup: Setup, precision: Precision | None) -> Declaration:
    """Return what `gl_init` has declared, or raise an `OptionError` that says why it cannot run."""
    _require_same_setup(welcome, setup)
    require_precision(welcome, precision)
    if welcome.refusal is not None:
        raise OptionError((), f"gl_init refused to run: {welcome.refusal}")
    if welcome.declaration is None:
        raise FirmwareError((), _lack_of_room(welcome))
    if len(welcome.option_was_read) != len(setup.options):
        raise FirmwareError((), f"The firmware's table of options was edited. {REBUILD}.")
    require_options_read(setup, welcome.option_was_read)
    return welcome.declaration


def require_precision(welcome: Welcome, precision: Precision | None) -> None:
    """Raise `FirmwareError` if a precision is asked for, and the firmware has the other."""
    actual = "single" if welcome.real_size == 4 else "double"
    if precision not in (None, actual):
        problem = f"is {precision}, but the firmware computes in {actual} precision."
        raise FirmwareError(("build", "precision"), problem)


def advice_on_room(what: str, count: int) -> str:
    """Return how to get room for so many outputs, diagnostics or events, without a full stop."""
    return f'Add "-DGL_WIRE_MAX_{what.upper()}={count}" to build.flags, and build it again'


def _require_same_setup(welcome: Welcome, setup: Setup) -> None:
    built = welcome.digests._asdict()
    differing = [
        name for name, digest in digests_of(setup)._asdict().items() if built[name] != digest
    ]
    if "channels" in differing:
        problem = f"The firmware was built for other channels than these {len(setup.channels)}"
        raise FirmwareError((), f"{problem}. {REBUILD}.")
    if differing:
        what = " and ".join(_DIFFERENCES[name] for name in differing)
        problem = f"The firmware has these channels, but was built for {what}"
        raise FirmwareError((), f"{problem}. {REBUILD}.")


def _lack_of_room(welcome: Welcome) -> str:
    what, count, room = "outputs", welcome.output_count, welcome.capacities.outputs
    if 0 <= count <= room:
        what, count, room = "diagnostics", welcome.diagnostic_count, welcome.capacities.diagnostics
    if count < 0:
        return f"gl_init declares {count} {what}."
    problem = f"gl_init declares {count} {what}, but the firmware has room for {room}"
    return f"{problem}. {advice_on_room(what, count)}."
