"""The exchange with a device over Modbus TCP. docs/guides/external-devices.md has its registers."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.estimates import Status
from gridloop.hil.targets.device.exchange import Deliver, RunState, Unreadable
from gridloop.network.modbus.tcp import RegisterServer

_FRAME = struct.Struct(">IQHH")  # sequence, tick, state, number of outputs
_ANSWER_HEADER = struct.Struct(">IHHI4x")  # sequence, status, suspect, compute time in us
_FIRST_OUTPUT_REGISTER = _ANSWER_HEADER.size // 2
_REGISTERS_PER_OUTPUT = 2
_COMPLETING_REGISTER = 1  # the low word of the sequence number
_STATUSES = {0: Status.OK, 1: Status.UNOBSERVABLE, 2: Status.NOT_CONVERGED}
# Any other value of the suspect register is a channel's index plus 1.
_NO_ALARM = 0
_ALARM_WITHOUT_SUSPECT = 0xFFFF
_SET_POINT_HEADER = struct.Struct(">I")  # the frame that the set-points are for
_SET_POINT_HEADER_REGISTERS = _SET_POINT_HEADER.size // 2
_COLUMNS = ("table", "name", "address", "type", "unit")


def _end_of_outputs(output_count: int) -> int:
    return _FIRST_OUTPUT_REGISTER + _REGISTERS_PER_OUTPUT * output_count


class _SetPointBlock:
    """The holding registers after the outputs: a frame's number, and then its set-points.

    Registers keep their last values. So a set-point counts only if the block has the number of the
    frame that is answered, and both of its words were written since the answer to another frame.
    Writing the number of the last answer voids the set-points, since they are that frame's.
    """

    def __init__(self, start: int, count: int) -> None:
        self._start = start
        self.end = start + _SET_POINT_HEADER_REGISTERS + _REGISTERS_PER_OUTPUT * count
        self._is_fresh = np.zeros(self.end, dtype=bool)
        """For each address, whether it was written since the last answer."""
        self._answered = 0

    def mark(self, registers: bytes, written: range) -> None:
        (stated,) = _SET_POINT_HEADER.unpack_from(registers, 2 * self._start)
        has_number = self._start + _SET_POINT_HEADER_REGISTERS - 1 in written
        self._is_fresh[written.start : written.stop] = True
        if has_number and stated == self._answered:
            self._is_fresh[self._start + _SET_POINT_HEADER_REGISTERS :] = False

    def take(self, registers: bytes, written: range, sequence: int) -> Floats | Unreadable | None:
        """Return the set-points that go with the answer to this frame, with NaN for stale ones."""
        if sequence == self._answered:  # a PLC may write the same answer in every cycle
            self._is_fresh[written.start : written.stop] = False
            return None
        self._answered = sequence
        is_header_fresh, is_fresh = np.split(
            self._is_fresh[self._start :].copy(), [_SET_POINT_HEADER_REGISTERS]
        )
        self._is_fresh[:] = False
        block = registers[2 * self._start :]
        (stated,) = _SET_POINT_HEADER.unpack_from(block)
        is_declined = stated == 0 if is_header_fresh.any() else not is_fresh.any()
        if is_declined:
            return None
        if stated != sequence:
            return Unreadable(
                f"the register set_point_sequence held {stated} when frame {sequence} was "
                "answered. Write it and the set-points before you complete the answer."
            )
        values = np.frombuffer(block, ">f4", offset=_SET_POINT_HEADER.size)
        is_whole = is_fresh.reshape(-1, _REGISTERS_PER_OUTPUT).all(axis=1)
        return np.where(is_whole, values, np.nan)


class RegisterExchange:
    """Shows the frame that is due in input registers, and takes answers in holding registers."""

    def __init__(
        self,
        host: str,
        port: int,
        admit: str | None,
        output_count: int,
        set_point_count: int,
        deliver: Deliver,
    ) -> None:
        self._output_count = output_count
        self._deliver = deliver
        image = _FRAME.pack(0, 0, RunState.WAITING, output_count)
        holding_registers = _end_of_outputs(output_count)
        self._set_points = None
        if set_point_count:
            self._set_points = _SetPointBlock(holding_registers, set_point_count)
            holding_registers = self._set_points.end
        self._server = RegisterServer(image, host, port, admit, holding_registers, self._written)
        self.port = self._server.port
        self.contacted = self._server.contacted

    def announce(self, sequence: int, tick: int, state: RunState) -> None:
        self._server.image = _FRAME.pack(sequence, tick, state, self._output_count)

    def close(self) -> None:
        self._server.close()

    def _written(self, registers: bytes, written: range) -> None:
        block = self._set_points
        if block:
            block.mark(registers, written)
        if _COMPLETING_REGISTER not in written:
            return
        sequence, status, suspect, microseconds = _ANSWER_HEADER.unpack_from(registers)
        values = np.frombuffer(registers, ">f4", self._output_count, _ANSWER_HEADER.size)
        self._deliver(
            {
                "sequence": sequence,
                "status": _STATUSES.get(status, status),  # another number makes the step invalid
                "values": values,
                "alarm": suspect != _NO_ALARM,
                "suspects": [] if suspect in (_NO_ALARM, _ALARM_WITHOUT_SUSPECT) else [suspect - 1],
                "compute": microseconds / 1e6 if microseconds else None,
                "set_points": block.take(registers, written, sequence) if block else None,
            }
        )


def register_layout(outputs: Sequence[tuple[str, str]]) -> list[dict[str, Any]]:
    """Return the exchange's rows of `registers.csv`, for outputs given by name and unit."""
    rows = [
        ("input", "sequence", 0, "uint32", ""),
        ("input", "time", 2, "uint64", "ns"),
        ("input", "state", 6, "uint16", ""),
        ("input", "outputs", 7, "uint16", ""),
        ("holding", "sequence", 0, "uint32", ""),
        ("holding", "status", 2, "uint16", ""),
        ("holding", "suspect", 3, "uint16", ""),
        ("holding", "compute", 4, "uint32", "us"),
    ]
    for index, (name, unit) in enumerate(outputs):
        rows.append(("holding", name, _end_of_outputs(index), "float32", unit))
    return [dict(zip(_COLUMNS, row, strict=True)) for row in rows]


def set_point_layout(
    output_count: int, set_points: Sequence[tuple[str, str]]
) -> list[dict[str, Any]]:
    """Return the rows that follow those of `register_layout`, for set-points by name and unit."""
    start = _end_of_outputs(output_count)
    rows = [("holding", "set_point_sequence", start, "uint32", "")]
    for index, (name, unit) in enumerate(set_points):
        address = start + _SET_POINT_HEADER_REGISTERS + _REGISTERS_PER_OUTPUT * index
        rows.append(("holding", name, address, "float32", unit))
    return [dict(zip(_COLUMNS, row, strict=True)) for row in rows]
