"""Works out whether a serial line is fast enough for an estimator's frames in real time."""

import math
from functools import partial
from itertools import pairwise

from gridloop.c.setup import Setup
from gridloop.c.wire.codec import BITS_PER_BYTE, Welcome, line_bytes
from gridloop.c.wire.control_codec import ControlWelcome, control_bytes
from gridloop.scenarios.scenario import EstimatorEntry

_STANDARD_RATES = (
    *(300, 600, 1200, 2400, 4800, 9600, 19200, 38400, 57600, 115200, 230400, 460800, 921600),
    *(1_000_000, 2_000_000, 3_000_000, 4_000_000),
)


def baud_rate_warning(
    entry: EstimatorEntry, setup: Setup, baud: int, welcome: Welcome | None = None
) -> str | None:
    """Return a warning if a frame and its estimate take longer than the period or the deadline.

        time = 10 (frame's bytes + estimate's bytes) / baud

    Without the firmware's `welcome`, the estimate is taken to have the model's outputs.
    How often send-on-delta nodes send is not known, so the last case has them send every value.
    """
    is_double = entry.code and entry.code.build and entry.code.build.precision == "double"
    real_size = welcome.real_size if welcome else (8 if is_double else 4)
    outputs = welcome.output_count if welcome else len(setup.model_outputs)
    diagnostics = welcome.diagnostic_count if welcome else 0
    limit, allowed = "the frame period", setup.period
    if entry.timing.deadline < allowed:
        limit, allowed = "the deadline", entry.timing.deadline

    sizes_of = partial(line_bytes, setup, real_size, outputs=outputs, diagnostics=diagnostics)
    cases = {
        "": sizes_of(),
        " if it gives sigmas": sizes_of(sigmas=True),
        " if it gives sigmas and its send-on-delta nodes send every value": sizes_of(
            sigmas=True, every_value=True
        ),
    }
    needs = {case: BITS_PER_BYTE * sum(sizes) / allowed for case, sizes in cases.items()}  # baud
    too_slow = [case for case, needed in needs.items() if baud <= needed]
    if not too_slow:
        return None
    condition = too_slow[0]
    sizes = cases[condition]
    seconds = BITS_PER_BYTE * sum(sizes) / baud
    remedy = _least_rate(needs[condition])
    for milder, case in pairwise(too_slow):
        if _least_rate(needs[case]) != _least_rate(needs[milder]):
            remedy += f", or {_least_rate(needs[case])}{case}"
    return (
        f"'{entry.name}': {baud} baud cannot carry its frames in real time{condition}. A frame of "
        f"{sizes.frame} bytes and then its estimate of {sizes.estimate} bytes take "
        f"{_milliseconds(seconds)}, but {limit} is {_milliseconds(allowed)}. Before any time for "
        f"computing, that needs {remedy}. A native USB port ignores the baud rate, and may be fast "
        "enough."
    )


def control_baud_rate_warning(
    entry: EstimatorEntry, setup: Setup, baud: int, welcome: Welcome, controller: ControlWelcome
) -> str | None:
    """Return a warning if the line is too slow once the controller's packets follow a frame's."""
    assert entry.control is not None
    real_size = welcome.real_size
    size = sum(line_bytes(setup, real_size, outputs=welcome.output_count))
    size += control_bytes(controller.input_count, controller.output_count, real_size)
    limit, allowed = "the frame period", setup.period
    if entry.control.timing.delay < allowed:
        limit, allowed = "control.timing.delay", entry.control.timing.delay
    seconds = BITS_PER_BYTE * size / baud
    if seconds < allowed:
        return None
    return (
        f"'{entry.name}': {baud} baud cannot carry its set-points in real time. A frame, its "
        f"estimate and the controller's packets have at least {size} bytes and take "
        f"{_milliseconds(seconds)}, but {limit} is {_milliseconds(allowed)}."
    )


def _least_rate(needed: float) -> str:
    standard = next((rate for rate in _STANDARD_RATES if rate > needed), None)
    return f"{standard} baud" if standard else f"{math.ceil(needed)} baud, above any standard rate"


def _milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"
