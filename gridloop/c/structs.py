"""The structs of include/gridloop.h, for ctypes."""

import ctypes
from ctypes import c_bool, c_char_p, c_int, c_int64, c_uint32, c_void_p
from typing import Any

from gridloop.c.build import Precision

VERSION = 1
"""`GRIDLOOP_VERSION`."""


class Structs:
    """The types for one precision. Each has its name in C, without `gl_`."""

    def __init__(self, precision: Precision) -> None:
        real = ctypes.c_float if precision == "single" else ctypes.c_double
        self.real = real
        self.channel = _struct(
            name=c_char_p,
            signal=c_char_p,
            unit=c_char_p,
            sigma=real,
            ratio_sigma=real,
            phase_sigma=real,
            offset_sigma=real,
        )
        self.value = _struct(
            name=c_char_p, text=c_char_p, number=real, tolerance=real, remainder=real
        )
        self.setup = _struct(
            period=real,
            channels=ctypes.POINTER(self.channel),
            channel_count=c_int,
            parameters=ctypes.POINTER(self.value),
            parameter_count=c_int,
            options=ctypes.POINTER(self.value),
            option_count=c_int,
            option_was_read=ctypes.POINTER(c_bool),
            model_outputs=ctypes.POINTER(c_char_p),
            model_output_count=c_int,
            branches=ctypes.POINTER(c_char_p),
            branch_count=c_int,
        )
        self.declaration = _struct(
            outputs=ctypes.POINTER(c_char_p),
            output_count=c_int,
            diagnostics=ctypes.POINTER(c_char_p),
            diagnostic_count=c_int,
            detects=c_bool,
        )
        self.event = _struct(
            channel=c_int, sequence=c_uint32, age=real, received_age=real, value=real, delta=real
        )
        self.frame = _struct(
            sequence=c_uint32,
            time_ns=c_int64,
            time=real,
            dt=real,
            values=c_void_p,
            ages=c_void_p,
            sigmas=c_void_p,
            events=c_void_p,
            event_count=c_int,
        )
        self.estimate = _struct(
            values=c_void_p,
            sigmas=c_void_p,
            diagnostics=c_void_p,
            suspects=c_void_p,
            wrong_branches=c_void_p,
            wrong_parameters=c_void_p,
            alarm=c_bool,
            topology_alarm=c_bool,
            model_alarm=c_bool,
            status=c_int,
            message=c_char_p,
        )
        self.set_point = _struct(
            name=c_char_p, unit=c_char_p, low=real, high=real, ramp=real, initial=real, base=real
        )
        self.plant = _struct(set_points=ctypes.POINTER(self.set_point), set_point_count=c_int)
        self.control_declaration = _struct(
            inputs=ctypes.POINTER(c_char_p),
            input_count=c_int,
            outputs=ctypes.POINTER(c_char_p),
            output_count=c_int,
        )
        self.control_frame = _struct(time_ns=c_int64, time=real, dt=real, values=c_void_p)
        self.command = _struct(values=c_void_p, idle=c_bool, failure=c_char_p)


def _struct(**members: Any) -> Any:
    return type("Struct", (ctypes.Structure,), {"_fields_": list(members.items())})
