"""A sensor's samples as Modbus registers. docs/reference/modbus.md describes the map."""

import struct
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridloop.core.errors import OptionError
from gridloop.core.frames import Sample
from gridloop.core.signals import Channel
from gridloop.network.modbus.tcp import MAX_READ, RegisterClient, RegisterServer
from gridloop.network.protocol import LayoutRow, Protocol

_HEADER = struct.Struct(">IQHH")  # sequence, time, validity, number of channels
_SEQUENCE_REGISTERS = 2
_SEQUENCE_BYTES = 4
_FIRST_VALUE = _HEADER.size // 2  # the address of the first channel
_MAX_CHANNELS = (65536 - _FIRST_VALUE) // 2
# The values of the register `validity`.
_NO_SAMPLE = 0
_ALL_VALID = 1
_SOME_INVALID = 2
_READ_ATTEMPTS = 5
_HISTORY_UNITS = range(128, 248)


class Modbus(Protocol):
    """Modbus TCP: a header of eight registers, then a float32 for each channel, high word first.

    It has no settings. The server's `mark` is the number of messages that it has published.
    """

    decodes_alike = True

    def __init__(self, channels: Sequence[Channel], settings: Mapping[str, Any]) -> None:
        if len(channels) > _MAX_CHANNELS:
            raise OptionError(
                ("signals",), f"Modbus has room for {_MAX_CHANNELS} channels. Use several sensors."
            )
        super().__init__(channels, settings)
        self.register_count = _FIRST_VALUE + 2 * len(channels)

    def encode(self, sample: Sample) -> bytes:
        with np.errstate(over="ignore"):  # a value too large for a float32 is sent as invalid
            values = sample.values.astype(">f4")
        valid = np.isfinite(values)
        values[~valid] = np.nan
        validity = _ALL_VALID if valid.all() else _SOME_INVALID
        return _HEADER.pack(sample.sequence, sample.tick, validity, len(values)) + values.tobytes()

    def decode(self, payload: bytes) -> Sample:
        sequence, tick, _, _ = _HEADER.unpack_from(payload)
        values = np.frombuffer(payload, ">f4", offset=_HEADER.size).astype(float)
        return Sample(sequence, tick, values)

    def layout(self) -> list[LayoutRow]:
        rows = [
            LayoutRow(table="input", name="sequence", address=0, type="uint32", unit=""),
            LayoutRow(table="input", name="time", address=2, type="uint64", unit="ns"),
            LayoutRow(table="input", name="validity", address=6, type="uint16", unit=""),
            LayoutRow(table="input", name="channels", address=7, type="uint16", unit=""),
        ]
        for index, channel in enumerate(self.channels):
            address = _FIRST_VALUE + 2 * index
            row = LayoutRow(
                table="input", name=channel.name, address=address, type="float32", unit=channel.unit
            )
            rows.append(row)
        return rows

    def serve(self, host: str, port: int = 0, admit: str | None = None) -> "_Outstation":
        header = _HEADER.pack(0, 0, _NO_SAMPLE, len(self.channels))
        values = np.full(len(self.channels), np.nan, ">f4").tobytes()
        return _Outstation(header + values, host, port, admit)

    def connect(self, host: str, port: int, timeout: float, source: str | None = None) -> "_Poller":
        return _Poller(self, RegisterClient(host, port, timeout, source))


def _history_unit(mark: int) -> int:
    """Return the unit id that keeps the registers as they were after message number `mark`.

    An agent reads this unit, so that the next message cannot overwrite a sample before its poll.
    """
    return _HISTORY_UNITS[mark % len(_HISTORY_UNITS)]


class _Outstation(RegisterServer):
    """The server. Its registers hold the published sample with the highest sequence number."""

    mark = 0

    def publish(self, payload: bytes) -> None:
        # Big-endian numbers compare as their bytes do.
        if payload[:_SEQUENCE_BYTES] > self.image[:_SEQUENCE_BYTES]:
            self.image = payload
        self.mark += 1
        self.images_by_unit[_history_unit(self.mark)] = self.image


class _Poller:
    """The client. It polls once for each frame, and so gets at most one sample."""

    missed = 0

    def __init__(self, protocol: Modbus, client: RegisterClient) -> None:
        self._protocol = protocol
        self._client = client
        self._newest_sequence = 0

    def collect(self, mark: int) -> list[Sample]:
        if mark == 0:
            return []
        payload = self._read_consistently(_history_unit(mark))
        if payload is None:
            return []
        sample = self._protocol.decode(payload)
        if sample.sequence <= self._newest_sequence:
            return []
        self._newest_sequence = sample.sequence
        return [sample]

    def close(self) -> None:
        self._client.close()

    def _read_consistently(self, unit: int) -> bytes | None:
        """Return all the registers of one sample, or None if they changed during every attempt."""
        count = self._protocol.register_count
        for _ in range(_READ_ATTEMPTS):
            payload = self._client.read(0, count, unit)
            if count <= MAX_READ:  # one request always sees one sample
                return payload
            if self._client.read(0, _SEQUENCE_REGISTERS, unit) == payload[:_SEQUENCE_BYTES]:
                return payload
        return None
