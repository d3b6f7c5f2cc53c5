"""The memory into which `gl_step` writes, with guards that show a write outside an array."""

import ctypes
import mmap
from typing import Any

import numpy as np

from gridloop.c.answers import Declaration, RawEstimate
from gridloop.c.setup import Setup
from gridloop.c.structs import Structs

_GUARD_BYTE = 0xA5
_GUARD_ENTRIES = 16
_ALIGNMENT = 8  # bytes


class OutOfBoundsError(Exception):
    """`gl_step` has written where it must not, so its step is invalid."""


class EstimateMemory:
    """One block, away from Python's heap: the `gl_estimate`, and each array between guards."""

    def __init__(self, structs: Structs, setup: Setup, declaration: Declaration) -> None:
        real = np.dtype(structs.real)
        flag = np.dtype(np.uint8)
        shapes: dict[str, tuple[np.dtype[Any], int]] = {
            "suspects": (flag, len(setup.channels)),
            "wrong_branches": (flag, len(setup.branches)),
            "wrong_parameters": (flag, len(setup.parameters)),
            "diagnostics": (real, len(declaration.diagnostics)),
            "sigmas": (real, len(declaration.outputs)),
            "values": (real, len(declaration.outputs)),
        }
        # The usual mistake is a loop over the channels, so a guard is long enough for that.
        guard_entries = len(setup.channels) + _GUARD_ENTRIES
        offsets = {}
        self._guards = {}
        end = ctypes.sizeof(structs.estimate)
        for name, (dtype, count) in shapes.items():
            before = slice(end, end + _GUARD_ENTRIES * _ALIGNMENT)
            offsets[name] = before.stop
            array_end = before.stop + count * dtype.itemsize
            end = array_end + guard_entries * dtype.itemsize
            end += -end % _ALIGNMENT
            self._guards[name] = (before, slice(array_end, end))

        self._block = mmap.mmap(-1, end)
        start = ctypes.sizeof(structs.estimate)
        self._block[start:] = bytes([_GUARD_BYTE]) * (end - start)
        self.struct = structs.estimate.from_buffer(self._block)
        self._arrays = {}
        for name, (dtype, count) in shapes.items():
            self._arrays[name] = np.frombuffer(self._block, dtype, count, offsets[name])
            self._arrays[name][:] = np.nan if dtype == real else 0
            setattr(self.struct, name, ctypes.addressof(self.struct) + offsets[name])
        self._blank = self._block[:]

        # The struct, the flags and the guards among them, which most steps leave as they are.
        self._head = slice(0, offsets["diagnostics"])
        self._pointers = slice(0, structs.estimate.alarm.offset)
        after_flags = (*self._guards["sigmas"], *self._guards["values"])
        self._other_guards = [
            (part, self._blank[part]) for part in (self._guards["diagnostics"][1], *after_flags)
        ]

    def reset(self) -> None:
        """Set the numbers to NaN, the flags to false, and the status to `GL_OK`."""
        self._block[:] = self._blank

    def read(self) -> RawEstimate:
        """Return what the step has written. Raises `OutOfBoundsError` if it wrote elsewhere."""
        block = self._block
        has_findings = block[self._head] != self._blank[self._head]
        if has_findings or any(block[part] != blank for part, blank in self._other_guards):
            self._check_guards()
        arrays = self._arrays
        struct = self.struct
        return RawEstimate(
            values=arrays["values"].astype(float),
            sigmas=arrays["sigmas"].astype(float),
            diagnostics=arrays["diagnostics"].astype(float),
            suspects=self._set_flags("suspects") if has_findings else (),
            wrong_branches=self._set_flags("wrong_branches") if has_findings else (),
            wrong_parameters=self._set_flags("wrong_parameters") if has_findings else (),
            alarm=struct.alarm,
            topology_alarm=struct.topology_alarm,
            model_alarm=struct.model_alarm,
            status=struct.status,
            message=(struct.message or b"").decode(errors="replace"),
        )

    def _set_flags(self, name: str) -> list[int]:
        indices: list[int] = self._arrays[name].nonzero()[0].tolist()
        return indices

    def _check_guards(self) -> None:
        for name, guards in self._guards.items():
            if any(self._block[guard] != self._blank[guard] for guard in guards):
                raise OutOfBoundsError(
                    f"gl_step wrote outside estimate->{name}, "
                    f"whose length is {len(self._arrays[name])}"
                )
        if self._block[self._pointers] != self._blank[self._pointers]:
            raise OutOfBoundsError(
                "gl_step changed a pointer of its gl_estimate. Write into the arrays that are there"
            )
