"""The `Controller` that calls a library's `gl_control_init` and `gl_control_step`."""

import ctypes
import math
from collections.abc import Sequence
from time import perf_counter
from typing import Any

import numpy as np

from gridloop.c.adapter import c_array, c_setup_of, declared_names, require_no_refusal
from gridloop.c.answers import require_options_read
from gridloop.c.library import Library
from gridloop.c.setup import Setup, numbers_of
from gridloop.c.structs import Structs
from gridloop.core.arrays import Floats
from gridloop.core.control import Controller, SetPoint
from gridloop.core.ticks import to_ticks

INIT = "gl_control_init"

_GUARD_BYTE = 0xA5
_GUARD_ENTRIES = 16


class ControlFailedError(Exception):
    """`gl_control_step` has failed. Python's traceback would say nothing about that."""


class CompiledController(Controller):
    """A controller in C or C++, wherever it runs."""

    compute = math.nan
    """The seconds that the last `gl_control_step` took, without the way there and back."""


class LibraryController(CompiledController):
    """A controller in C or C++ that is loaded into this process."""

    def __init__(self, library: Library, setup: Setup) -> None:
        structs = Structs(library.precision)
        # The library may point into these two for the whole run.
        self._c_setup = c_setup_of(structs, setup)
        self._c_plant = _c_plant(structs, setup.set_points)
        declared = structs.control_declaration()
        arguments = map(ctypes.byref, (self._c_setup, self._c_plant, declared))
        require_no_refusal(library.init(*arguments), INIT)
        require_options_read(setup, self._c_setup.option_was_read[: len(setup.options)], INIT)
        self.inputs = declared_names(declared.inputs, declared.input_count, "input", INIT)
        self.outputs = declared_names(declared.outputs, declared.output_count, "output", INIT)

        self._structs = structs
        self._step = library.step
        self._real = np.dtype(structs.real).type
        self._last_tick: int | None = None
        # The usual mistake is a loop over the inputs or all set-points, so a guard allows for that.
        guard = _GUARD_ENTRIES + len(self.inputs) + len(setup.set_points)
        self._block = np.empty(len(self.outputs) + 2 * guard, self._real)
        self._values = self._block[guard:-guard]
        self._guards = [part.view(np.uint8) for part in (self._block[:guard], self._block[-guard:])]

    def step(self, time: float, values: Floats) -> Floats | None:
        with np.errstate(over="ignore"):  # what a float cannot hold becomes infinite, as in C
            inputs = values.astype(self._real)
        tick = to_ticks(time)
        frame = self._structs.control_frame(
            time_ns=tick,
            time=self._seconds(tick),
            dt=0.0 if self._last_tick is None else self._seconds(tick - self._last_tick),
            values=inputs.ctypes.data,
        )
        self._last_tick = tick
        self._block.view(np.uint8)[:] = _GUARD_BYTE
        self._values[:] = np.nan
        command = self._structs.command(values=self._values.ctypes.data)
        c_frame = ctypes.byref(frame)
        c_command = ctypes.byref(command)
        started = perf_counter()
        self._step(c_frame, c_command)
        self.compute = perf_counter() - started
        self._check_writes(command)
        if command.failure is not None:
            raise ControlFailedError(command.failure.decode(errors="replace"))
        return None if command.idle else self._values.astype(float)

    def _seconds(self, ticks: int) -> float:
        """Round as the wire library does, so that a chip gives the same set-points."""
        return float(self._real(ticks) / self._real(1e9))

    def _check_writes(self, command: Any) -> None:
        if any((guard != _GUARD_BYTE).any() for guard in self._guards):
            length = len(self.outputs)
            raise ControlFailedError(
                f"gl_control_step wrote outside command->values, whose length is {length}"
            )
        if command.values != self._values.ctypes.data:
            raise ControlFailedError(
                "gl_control_step changed the pointer command->values. Write into the array there"
            )


def _c_plant(structs: Structs, set_points: Sequence[SetPoint]) -> Any:
    """Return the `gl_plant`, which keeps alive all that it points to."""
    rows = [
        structs.set_point(set_point.name.encode(), set_point.unit.encode(), *numbers_of(set_point))
        for set_point in set_points
    ]
    return structs.plant(set_points=c_array(structs.set_point, rows), set_point_count=len(rows))
