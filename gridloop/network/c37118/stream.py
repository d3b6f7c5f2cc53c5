"""A sensor's channels as a C37.118 stream. docs/reference/pmus.md describes what it holds."""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal, TypedDict, cast

import numpy as np

from gridloop.core.errors import OptionError
from gridloop.core.frames import Sample
from gridloop.core.phasors import VOLTAGE_RANGE, PhasorMap
from gridloop.core.signals import Channel, Phasor
from gridloop.core.ticks import TICKS_PER_SECOND
from gridloop.network.c37118.client import StreamClient
from gridloop.network.c37118.config import NAME_LENGTH, WORD, Block, Config, Quantity
from gridloop.network.c37118.data import DISCARD, LARGEST_SIGNED, LARGEST_UNSIGNED, DataCodec
from gridloop.network.c37118.frames import Command, FrameError, FrameType, RawFrame
from gridloop.network.c37118.names import short_names
from gridloop.network.c37118.numbers import ANALOG_ROLES, NumberMap
from gridloop.network.c37118.server import StreamServer
from gridloop.network.protocol import LayoutRow, Protocol

TIME_BASE = 720_000
"""The counts of FRACSEC in one second. Every standard frame rate divides it."""
_LARGEST_BODY = 65_480  # bytes, so that a frame fits a UDP datagram
_LARGEST_STEP = 0xFFFFFF  # PHUNIT has 24 bits for it
_RMS_ANALOG = 1  # the kind in ANUNIT
_DATAGRAM_TIMEOUT = 0.05  # s


class C37118Settings(TypedDict):
    """The settings of a stream. They are the options of the same names of a `pmu` sensor."""

    rate: float
    """Frames per second, a whole number."""
    transport: Literal["tcp", "udp"]
    numbers: Literal["float", "integer"]
    coordinates: Literal["polar", "rectangular"]
    current_range: float
    """The largest current in the integer format, in per unit."""
    idcode: int
    epoch: int
    """SOC at the start of the run, in seconds since 1970."""


class C37118(Protocol):
    """IEEE C37.118.2, with one block for each node of the sensor. It takes `C37118Settings`.

    A frame has no field for a sequence number. Sample n is stamped with the time

        epoch + (n - 1) / rate

    and the reader derives n from that. The server's `mark` is n of the last frame published.
    """

    def __init__(self, channels: Sequence[Channel], settings: Mapping[str, Any]) -> None:
        super().__init__(channels, settings)
        self._settings = cast(C37118Settings, settings)
        self.udp = self._settings["transport"] == "udp"
        self.idcode = self._settings["idcode"]
        self._rate = int(self._settings["rate"])
        self._epoch = self._settings["epoch"]
        self._is_polar = self._settings["coordinates"] == "polar"

        self._phasors = PhasorMap(channels)
        self._nominal = round(self._phasors.phasors[0].frequency) if self._phasors.phasors else 50
        self._analogs = np.flatnonzero([channel.role in ANALOG_ROLES for channel in channels])
        self._breakers = np.flatnonzero([channel.role == "breaker" for channel in channels])
        nodes = dict.fromkeys(channel.node for channel in channels)
        block_of_node = {node: index for index, node in enumerate(nodes)}
        self._block_of = np.array([block_of_node[channel.node] for channel in channels])
        self._numbers = NumberMap(channels, self._block_of, self._is_polar, self._nominal)
        self.decodes_alike = not self._numbers.converts
        self._names = short_names(channels)

        blocks = tuple(self._block(node, index) for node, index in block_of_node.items())
        self.config = Config(time_base=TIME_BASE, blocks=blocks, rate=self._rate)
        bit_names = [name for block in blocks for name in block.digitals]
        self._bit_count = len(bit_names)
        # Each breaker has two bits: its status, and then whether that is valid.
        self._status_bits = np.flatnonzero([bool(name) for name in bit_names])[::2]
        self._validity_bits = self._status_bits + 1
        self._codec = DataCodec(self.config)
        size = len(self.config.to_body())
        if size > _LARGEST_BODY:
            raise OptionError(
                ("buses",),
                f"these channels do not fit one C37.118 frame: their configuration has {size:,} "
                f"bytes, and the limit is {_LARGEST_BODY:,}. Use several sensors.",
            )

    def encode(self, sample: Sample) -> bytes:
        values = sample.values
        numbers, fits = self._numbers.numbers(values)
        digitals = None
        if len(self._breakers):
            is_valid = np.isfinite(values[self._breakers])
            bits = np.zeros(self._bit_count, dtype=bool)
            bits[self._status_bits] = values[self._breakers] > 0.5
            bits[self._validity_bits] = is_valid
            digitals = np.packbits(bits, bitorder="little").view("<u2")
            fits = fits and bool(is_valid.all())
        stat = None
        if not fits:  # a block without any valid value is marked as absent
            valid_counts = np.bincount(self._block_of, np.isfinite(values), len(self.config.blocks))
            is_absent = valid_counts == 0
            numbers[self._numbers.of_blocks][np.tile(is_absent, 2)] = np.nan
            stat = np.where(is_absent, DISCARD, 0).astype(np.uint16)
        body = self._codec.write(numbers, stat, digitals, fits)
        seconds, frame_in_second = divmod(sample.sequence - 1, self._rate)
        fraction = round(frame_in_second * TIME_BASE / self._rate)
        return RawFrame(
            FrameType.DATA, self.idcode, body, self._epoch + seconds, fraction
        ).to_bytes()

    def decode(self, payload: bytes) -> Sample:
        return self.sample_of(RawFrame.from_bytes(payload))

    def sample_of(self, frame: RawFrame) -> Sample:
        """Return the sample in a data frame, with NaN for each value that is absent or invalid."""
        values = self._numbers.values(self._codec.read(frame.body))
        if len(self._breakers):
            words = self._codec.digitals(frame.body).astype("<u2")
            bits = np.unpackbits(words.view(np.uint8), bitorder="little")
            is_valid = bits[self._validity_bits]
            values[self._breakers] = np.where(is_valid, bits[self._status_bits], np.nan)
        discarded = self._codec.discarded(frame.body)
        if discarded is not None:
            values[discarded[self._block_of]] = np.nan
        sequence = self._sequence_of(frame)
        tick = round((sequence - 1) * TICKS_PER_SECOND / self._rate)
        return Sample(sequence, tick, values)

    def layout(self) -> list[LayoutRow]:
        rows = []
        for channel, block, name in zip(self.channels, self._block_of, self._names, strict=True):
            row = LayoutRow(
                table=self.config.blocks[block].station,
                name=channel.name,
                address=name,
                type="analog" if channel.role in ANALOG_ROLES else str(channel.role),
                unit=channel.phasor.unit if channel.phasor else channel.unit,
                scale=channel.phasor.scale if channel.phasor else 1,
            )
            rows.append(row)
        return rows

    def serve(self, host: str, port: int = 0, admit: str | None = None) -> StreamServer:
        def frame(kind: FrameType, body: bytes) -> bytes:
            return RawFrame(kind=kind, idcode=self.idcode, body=body, second=self._epoch).to_bytes()

        def mark_of(payload: bytes) -> int:
            return self._sequence_of(RawFrame.from_bytes(payload))

        answers: dict[int, bytes] = {
            Command.SEND_HEADER: frame(FrameType.HEADER, b"Simulated by gridloop"),
            Command.SEND_CONFIG_1: frame(FrameType.CONFIG_1, self.config.to_body()),
            Command.SEND_CONFIG_2: frame(FrameType.CONFIG_2, self.config.to_body()),
        }
        return StreamServer(answers, mark_of, (host, port), admit, self.udp)

    def connect(self, host: str, port: int, timeout: float, source: str | None = None) -> "_Reader":
        client = StreamClient((host, port), self.idcode, timeout, self.udp, source)
        return _Reader(self, client, timeout)

    def _sequence_of(self, frame: RawFrame) -> int:
        frames_in_whole_seconds = (frame.second - self._epoch) * self._rate
        frame_in_second = round(frame.fraction * self._rate / TIME_BASE)
        return frames_in_whole_seconds + frame_in_second + 1

    def _block(self, node: str | None, index: int) -> Block:
        """Return the configuration of the block at `index`, which holds the node's channels."""
        in_block = self._block_of == index
        phasors = tuple(
            self._phasor_quantity(self._names[position], phasor)
            for position, phasor in zip(self._phasors.first, self._phasors.phasors, strict=True)
            if in_block[position]
        )
        analogs = tuple(
            Quantity(name=self._names[position], kind=_RMS_ANALOG, step=1)
            for position in self._analogs
            if in_block[position]
        )
        bit_names = []
        for position in self._breakers:
            if in_block[position]:
                # A bit cannot be marked as absent, so the next bit says whether it is valid.
                name = self._names[position]
                bit_names += [name, f"OK {name}"[:NAME_LENGTH]]
        unused_bits = -len(bit_names) % WORD
        is_float = self._settings["numbers"] == "float"
        return Block(
            station=str(node)[:NAME_LENGTH],
            idcode=index + 1,
            phasors=phasors,
            analogs=analogs,
            digitals=tuple(bit_names + [""] * unused_bits),
            polar=self._is_polar,
            float_phasors=is_float,
            float_analogs=True,
            float_frequency=is_float,
            nominal=self._nominal,
        )

    def _phasor_quantity(self, name: str, phasor: Phasor) -> Quantity:
        """Describe a phasor, with the smallest step at which integers cover its range."""
        is_current = phasor.unit == "A"
        range_pu = self._settings["current_range"] if is_current else VOLTAGE_RANGE
        full_scale = phasor.scale * range_pu  # V or A
        largest_count = LARGEST_UNSIGNED if self._is_polar else LARGEST_SIGNED
        step = math.ceil(1e5 * full_scale / largest_count)  # in 1e-5 V or A
        return Quantity(name=name, kind=int(is_current), step=min(step, _LARGEST_STEP))


class _Reader:
    """The client. Over TCP every frame must arrive. Over UDP a lost one is counted in `missed`."""

    def __init__(self, protocol: C37118, client: StreamClient, timeout: float) -> None:
        self._protocol = protocol
        self._client = client
        self._timeout = _DATAGRAM_TIMEOUT if protocol.udp else timeout
        self.missed = 0
        self._newest_sequence = 0
        self._samples: list[Sample] = []
        try:
            if client.start().to_body() != protocol.config.to_body():
                raise FrameError("the server's is not the one that the run announced")
        except (FrameError, ConnectionError) as error:
            client.close()
            raise ConnectionError(f"no usable C37.118 configuration: {error}") from None

    def collect(self, mark: int) -> list[Sample]:
        deadline = time.monotonic() + self._timeout
        while self._newest_sequence < mark:
            time_left = deadline - time.monotonic()
            if time_left > 0:
                self._read(time_left)
            elif self._protocol.udp:  # the datagram is lost
                self._newest_sequence = mark
                self.missed += 1
            else:
                raise ConnectionError("the C37.118 stream has stalled")
        samples = self._samples
        self._samples = []
        return samples

    def read_ahead(self) -> None:
        """Decode the frames that have already arrived, so that `collect` has less to do."""
        if not self._samples:
            with suppress(ConnectionError):  # the next `collect` reports it
                self._read(0.0)

    def close(self) -> None:
        self._client.close()

    def _read(self, timeout: float) -> None:
        for frame in self._client.data(timeout):
            sample = self._protocol.sample_of(frame)
            self._samples.append(sample)
            self._newest_sequence = max(self._newest_sequence, sample.sequence)
