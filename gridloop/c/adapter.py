"""The `Estimator` that calls a library's `gl_init` and `gl_step`."""

import ctypes
from collections import Counter
from collections.abc import Sequence
from time import perf_counter
from typing import Any

import numpy as np

from gridloop.c.answers import Declaration, estimate_of, require_options_read
from gridloop.c.estimate_memory import EstimateMemory
from gridloop.c.library import Library
from gridloop.c.setup import Setup, Value
from gridloop.c.structs import Structs
from gridloop.core.errors import OptionError
from gridloop.core.estimates import Estimate, Estimator
from gridloop.core.frames import Frame
from gridloop.core.ticks import to_seconds, to_ticks
from gridloop.models.base import Model

_MOST_NAMES = 1_000_000


class LibraryEstimator(Estimator):
    """An estimator in C or C++ that is loaded into this process."""

    def __init__(self, model: Model, library: Library, setup: Setup) -> None:
        structs = Structs(library.precision)
        self._model = model
        self._setup = setup
        self._c_setup = c_setup_of(structs, setup)  # the library may keep pointers into it
        self._declaration = _initialised(library, structs, setup, self._c_setup)
        self.outputs = self._declaration.outputs
        self.detects = self._declaration.detects

        self._values, self._ages, self._sigmas = np.zeros((3, len(setup.channels)), structs.real)
        self._events = np.zeros(0, np.dtype(structs.event))
        self._frame = structs.frame(
            values=self._values.ctypes.data,
            ages=self._ages.ctypes.data,
            sigmas=self._sigmas.ctypes.data,
        )
        self._last_tick: int | None = None
        self._memory = EstimateMemory(structs, setup, self._declaration)
        self._step = library.step
        self._arguments = (ctypes.byref(self._frame), ctypes.byref(self._memory.struct))

    def step(self, frame: Frame) -> Estimate:
        self._write_frame(frame)
        self._memory.reset()
        step = self._step
        c_frame, c_estimate = self._arguments
        started = perf_counter()
        step(c_frame, c_estimate)
        compute = perf_counter() - started
        return estimate_of(self._memory.read(), self._setup, self._declaration, compute)

    def _write_frame(self, frame: Frame) -> None:
        tick = to_ticks(frame.time)
        c_frame = self._frame
        c_frame.sequence = frame.sequence
        c_frame.time_ns = tick
        c_frame.time = frame.time
        c_frame.dt = 0.0 if self._last_tick is None else to_seconds(tick - self._last_tick)
        self._last_tick = tick
        self._values[:] = frame.values
        self._ages[:] = frame.time - frame.times
        self._sigmas[:] = self._model.sigmas(frame)
        c_frame.event_count = count = len(frame.events)
        if count:
            self._write_events(frame, count)

    def _write_events(self, frame: Frame, count: int) -> None:
        if count > len(self._events):
            self._events = np.zeros(2 * count, self._events.dtype)
            self._frame.events = self._events.ctypes.data
        events = frame.events
        rows = self._events[:count]
        rows["channel"] = events.channels
        rows["sequence"] = events.sequences
        rows["age"] = frame.time - events.times
        rows["received_age"] = frame.time - events.received
        rows["value"] = events.values
        rows["delta"] = events.deltas


def c_setup_of(structs: Structs, setup: Setup) -> Any:
    """Return the `gl_setup`, which keeps alive all that it points to."""
    channels = [
        structs.channel(
            name=channel.name.encode(),
            signal=channel.signal.encode(),
            unit=channel.unit.encode(),
            sigma=channel.sigma,
            ratio_sigma=channel.ratio_sigma,
            phase_sigma=channel.phase_sigma,
            offset_sigma=channel.offset_sigma,
        )
        for channel in setup.channels
    ]
    return structs.setup(
        period=setup.period,
        channels=c_array(structs.channel, channels),
        channel_count=len(channels),
        parameters=_values(structs, setup.parameters),
        parameter_count=len(setup.parameters),
        options=_values(structs, setup.options),
        option_count=len(setup.options),
        option_was_read=c_array(ctypes.c_bool, [False] * len(setup.options)),
        model_outputs=c_array(ctypes.c_char_p, [name.encode() for name in setup.model_outputs]),
        model_output_count=len(setup.model_outputs),
        branches=c_array(ctypes.c_char_p, [name.encode() for name in setup.branches]),
        branch_count=len(setup.branches),
    )


def _values(structs: Structs, values: Sequence[Value]) -> Any:
    rows = [
        structs.value(
            name=value.name.encode(),
            text=None if value.text is None else value.text.encode(),
            number=value.number,
            tolerance=value.tolerance,
            remainder=value.remainder if np.dtype(structs.real) == np.float32 else 0.0,
        )
        for value in values
    ]
    return c_array(structs.value, rows)


def c_array(element: Any, entries: Sequence[Any]) -> Any:
    """Return an array of C with these entries."""
    return (element * len(entries))(*entries)


def _initialised(library: Library, structs: Structs, setup: Setup, c_setup: Any) -> Declaration:
    """Call `gl_init`, and return what it declares. Raises `OptionError`."""
    declared = structs.declaration(
        outputs=c_setup.model_outputs, output_count=c_setup.model_output_count, detects=True
    )
    require_no_refusal(library.init(ctypes.byref(c_setup), ctypes.byref(declared)), "gl_init")
    require_options_read(setup, c_setup.option_was_read[: len(setup.options)])
    if declared.output_count == 0:
        raise OptionError(("kind",), "gl_init declares no outputs")
    is_preset = _address(declared.outputs) == _address(c_setup.model_outputs)
    if is_preset and declared.output_count > len(setup.model_outputs):
        raise OptionError(
            ("kind",),
            f"gl_init sets output_count to {declared.output_count}, but leaves `outputs` at the "
            f"model's {len(setup.model_outputs)} names",
        )
    return Declaration(
        outputs=declared_names(declared.outputs, declared.output_count, "output"),
        diagnostics=declared_names(declared.diagnostics, declared.diagnostic_count, "diagnostic"),
        detects=declared.detects,
    )


def require_no_refusal(refusal: bytes | None, init: str) -> None:
    """Raise `OptionError` unless the function `init` has returned NULL."""
    if refusal is not None:
        reason = refusal.decode(errors="replace") or "it returned an empty text in place of NULL"
        raise OptionError(("kind",), f"{init} refused to start: {reason}")


def _address(pointer: Any) -> int | None:
    return ctypes.cast(pointer, ctypes.c_void_p).value


def declared_names(array: Any, count: int, noun: str, init: str = "gl_init") -> list[str]:
    """Return the names that the function `init` has declared, after checking them."""

    def refuse(problem: str) -> OptionError:
        return OptionError(("kind",), f"in the declaration of {init}, {problem}")

    if not 0 <= count <= _MOST_NAMES:
        raise refuse(f"{noun}_count is {count}")
    if count and not array:
        raise refuse(f"{noun}s is NULL, but {noun}_count is {count}")
    names = []
    for index in range(count):
        if not (text := array[index]):
            raise refuse(f"{noun}s[{index}] is NULL or empty, but {noun}_count is {count}")
        name = text.decode(errors="surrogateescape")
        if not name.isprintable():
            raise refuse(f"{noun}s[{index}] is not printable UTF-8: {text[:60]!r}")
        names.append(name)
    for name, uses in Counter(names).items():
        if uses > 1:
            raise refuse(f"the {noun}s name '{name}' more than once")
    return names
