"""LoRaWAN class A in the EU868 band, with one gateway. Times are in ticks unless stated."""

import math
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

import numpy as np
import simpy
from pydantic import Field

from gridloop.core.options import NonNegative, OneOrMany, Options, Seconds
from gridloop.core.randomness import Streams
from gridloop.core.ticks import to_ticks
from gridloop.network.link import SET_POINTS, Link, Packet, Passage

_Process = Generator[simpy.Event, Any, None]

_OVERHEAD_BYTES = 13  # MAC header, frame header, port and message integrity code
_LARGEST_PAYLOAD = {7: 222, 8: 222, 9: 115, 10: 51, 11: 51, 12: 51}  # bytes, by spreading factor
_CHIP_TIME = 8000  # 1 / 125 kHz
_PREAMBLE_SYMBOLS = 8 + 4.25
_CAPTURE_DB = 6.0
_CAPTURE_RATIO = 10 ** (_CAPTURE_DB / 10)
_WINDOW_SPACING = to_ticks(1)  # from the end of an uplink to RX1, and from RX1 to RX2
_RX2_SPREADING_FACTOR = 12
_RX2_DUTY_CYCLE = 0.1


def time_on_air(spreading_factor: int, size: int, crc: bool = True) -> int:
    """Return the ticks that a LoRa frame with a PHY payload of `size` bytes takes to send.

    This is the formula of Semtech's application note AN1200.13, for 125 kHz, the coding rate 4/5,
    an explicit header and a preamble of 8 symbols:

        symbols = 8 + 5 max(ceil((8 size - 4 SF + 28 + 16 CRC) / (4 (SF - 2 DE))), 0)
        time = (8 + 4.25 + symbols) 2^SF / 125 kHz

    DE, the low data rate optimisation, is 1 for SF 11 and 12. Downlinks have no CRC.
    """
    bits_per_symbol = spreading_factor - 2 if spreading_factor >= 11 else spreading_factor
    crc_bits = 16 if crc else 0
    bits = 8 * size - 4 * spreading_factor + 28 + crc_bits
    blocks = max(math.ceil(bits / (4 * bits_per_symbol)), 0)
    symbols = 8 + 5 * blocks
    return round((_PREAMBLE_SYMBOLS + symbols) * _CHIP_TIME * 2.0**spreading_factor)


class LorawanOptions(Options):
    """The keys of a `lorawan` link."""

    spreading_factor: Annotated[
        list[Annotated[int, Field(ge=7, le=12)]], OneOrMany, Field(min_length=1)
    ] = [7]
    """The spreading factor of all nodes, from 7 to 12, or a list whose entries are assigned to the
    nodes in turn."""
    channels: Annotated[int, Field(ge=1, le=96)] = 3
    """The number of radio channels. Each uplink uses one at random."""
    duty_cycle: Annotated[float, Field(gt=0, le=1)] = 0.01
    """The fraction of time in which a node may send, over all channels. It also limits the gateway
    in the first receive window."""
    capture: bool = True
    """Whether a packet survives a collision if it is at least 6 dB above the sum of the others."""
    power_spread: NonNegative = 6.0
    """The standard deviation of the nodes' received powers, in dB."""
    dither: Seconds = 1.0
    """The longest random wait before a node sends, in seconds. Without it, nodes that sample
    together also send together."""
    demodulators: Annotated[int, Field(ge=1)] = 8
    """The number of uplinks that the gateway can receive at the same time."""


class _Queued(NamedTuple):
    """A packet that waits to be sent."""

    packet: Packet
    done: simpy.Event  # succeeds with the reason for its loss, or with None


class _ReceiveWindow(NamedTuple):
    """One of the two chances for a downlink after an uplink."""

    band: int  # 0 for RX1 and 1 for RX2; each band has its own duty cycle
    spreading_factor: int
    duty_cycle: float


_RX2 = _ReceiveWindow(band=1, spreading_factor=_RX2_SPREADING_FACTOR, duty_cycle=_RX2_DUTY_CYCLE)


@dataclass(eq=False)
class _Node:
    """An end device."""

    random: np.random.Generator
    spreading_factor: int
    power: float  # at the gateway, as a ratio to that of the median node
    may_send_from: int = 0
    uplinks: dict[str, _Queued] = field(default_factory=dict)  # the newest of each kind
    downlinks: list[_Queued] = field(default_factory=list)
    is_sending: bool = False


@dataclass(eq=False)
class _Transmission:
    """An uplink that is on the air."""

    channel: int
    spreading_factor: int
    power: float
    interference: float = 0.0  # the total power of the uplinks that have overlapped it
    loss: str | None = None


class Lorawan(Link):
    """LoRaWAN class A, with time on air, duty cycles, payload limits, collisions and capture.

    Nodes send by pure ALOHA on a random channel, and never retransmit. After the start of an uplink
    whose `time_on_air` is T seconds, a node starts no other for

        max(T / duty_cycle, T + 2 s)

    Uplinks collide if they overlap in time, on the same channel and spreading factor. With
    `capture`, one that has the received power P survives if

        10 log10(P / sum of the others' powers) >= 6 dB

    Each node's P is drawn once, from a normal distribution in dB. Downlinks wait for a receive
    window, 1 s (RX1) or 2 s (RX2) after an uplink of their node has arrived. The gateway cannot
    receive while it sends.

    Set-points go to a receiver of class C, which always listens on RX2. They wait for that band's
    duty cycle, and a newer message replaces one that waits.
    """

    Options = LorawanOptions

    def __init__(
        self, options: LorawanOptions, environment: simpy.Environment, streams: Streams
    ) -> None:
        self._options = options
        self._environment = environment
        self._streams = streams
        self._nodes: dict[str, _Node] = {}
        self._class_c_node = _Node(
            random=streams.generator(SET_POINTS), spreading_factor=_RX2.spreading_factor, power=1.0
        )
        self._on_air: list[_Transmission] = []
        self._gateway_sends_until = 0
        self._gateway_may_send_from = [0, 0]  # by band

    def carry(self, packet: Packet) -> Passage:
        node = self._class_c_node if packet.kind == SET_POINTS else self._node(packet.node)
        if packet.size > _LARGEST_PAYLOAD[node.spreading_factor]:
            return "too large"
        queued = _Queued(packet=packet, done=self._environment.event())
        if packet.kind == SET_POINTS:
            self._queue_for_class_c(node, queued)
        elif packet.downlink:
            node.downlinks.append(queued)
        else:
            if packet.kind in node.uplinks:
                node.uplinks[packet.kind].done.succeed("replaced")
            node.uplinks[packet.kind] = queued
            if not node.is_sending:
                node.is_sending = True
                self._environment.process(self._send_uplinks(node))
        loss: str | None = yield queued.done
        return loss

    @property
    def _now(self) -> int:
        return int(self._environment.now)

    def _node(self, name: str) -> _Node:
        if name not in self._nodes:
            random = self._streams.generator(name)
            factors = self._options.spreading_factor
            power_db = self._options.power_spread * random.standard_normal()
            self._nodes[name] = _Node(
                random=random,
                spreading_factor=factors[len(self._nodes) % len(factors)],
                power=10 ** (power_db / 10),
            )
        return self._nodes[name]

    def _send_uplinks(self, node: _Node) -> _Process:
        """Send the node's uplinks one by one, until none is waiting."""
        while node.uplinks:
            dither = to_ticks(self._options.dither * node.random.random())
            yield self._environment.timeout(max(node.may_send_from - self._now, 0) + dither)
            oldest_kind = next(iter(node.uplinks))
            packet, done = node.uplinks.pop(oldest_kind)
            duration = time_on_air(node.spreading_factor, packet.size + _OVERHEAD_BYTES)
            packet.airtime = duration
            duty_cycle_period = round(duration / self._options.duty_cycle)
            until_last_window = duration + 2 * _WINDOW_SPACING
            node.may_send_from = self._now + max(duty_cycle_period, until_last_window)

            transmission = self._begin_transmission(node)
            yield self._environment.timeout(duration)
            loss = self._end_transmission(transmission)
            done.succeed(loss)
            if loss is None:
                self._environment.process(self._open_receive_windows(node))
        node.is_sending = False

    def _begin_transmission(self, node: _Node) -> _Transmission:
        new = _Transmission(
            channel=int(node.random.integers(self._options.channels)),
            spreading_factor=node.spreading_factor,
            power=node.power,
        )
        if self._now < self._gateway_sends_until:
            new.loss = "gateway sending"
        elif sum(other.loss is None for other in self._on_air) >= self._options.demodulators:
            new.loss = "gateway full"
        for other in self._on_air:
            if other.channel == new.channel and other.spreading_factor == new.spreading_factor:
                other.interference += new.power
                new.interference += other.power
        self._on_air.append(new)
        return new

    def _end_transmission(self, transmission: _Transmission) -> str | None:
        """Take an uplink off the air, and return the reason for its loss, if any."""
        self._on_air.remove(transmission)
        if transmission.loss or not transmission.interference:
            return transmission.loss
        dominates = transmission.power >= transmission.interference * _CAPTURE_RATIO
        return None if self._options.capture and dominates else "collision"

    def _open_receive_windows(self, node: _Node) -> _Process:
        """Send the node's downlinks in the first receive window in which the gateway may send."""
        rx1 = _ReceiveWindow(
            band=0, spreading_factor=node.spreading_factor, duty_cycle=self._options.duty_cycle
        )
        for window in (rx1, _RX2):
            yield self._environment.timeout(_WINDOW_SPACING)
            while _total_size(node.downlinks) > _LARGEST_PAYLOAD[window.spreading_factor]:
                node.downlinks.pop(0).done.succeed("replaced")
            free_from = max(self._gateway_may_send_from[window.band], self._gateway_sends_until)
            if node.downlinks and self._now >= free_from:
                yield from self._send_downlinks(node, window)
                return
        # An acknowledgement belongs to this uplink. Other downlinks can wait for the next one.
        expired = [queued for queued in node.downlinks if queued.packet.kind == "ack"]
        node.downlinks = [queued for queued in node.downlinks if queued.packet.kind != "ack"]
        for queued in expired:
            queued.done.succeed("no window")

    def _queue_for_class_c(self, node: _Node, queued: _Queued) -> None:
        """Keep only the newest downlink for a node that always listens on RX2."""
        for older in node.downlinks:
            older.done.succeed("replaced")
        node.downlinks = [queued]
        if not node.is_sending:
            node.is_sending = True
            self._environment.process(self._send_to_class_c(node))

    def _send_to_class_c(self, node: _Node) -> _Process:
        while node.downlinks:
            free_from = max(self._gateway_may_send_from[_RX2.band], self._gateway_sends_until)
            if self._now < free_from:
                yield self._environment.timeout(free_from - self._now)
            else:
                yield from self._send_downlinks(node, _RX2)
        node.is_sending = False

    def _send_downlinks(self, node: _Node, window: _ReceiveWindow) -> _Process:
        """Send all the node's downlinks in one frame, whose airtime is counted on the first."""
        downlinks = node.downlinks
        node.downlinks = []
        size = _total_size(downlinks) + _OVERHEAD_BYTES
        duration = time_on_air(window.spreading_factor, size, crc=False)
        downlinks[0].packet.airtime = duration
        self._gateway_sends_until = self._now + duration
        self._gateway_may_send_from[window.band] = self._now + round(duration / window.duty_cycle)
        for uplink in self._on_air:  # the gateway is half-duplex
            uplink.loss = uplink.loss or "gateway sending"
        yield self._environment.timeout(duration)
        for queued in downlinks:
            queued.done.succeed(None)


def _total_size(downlinks: list[_Queued]) -> int:
    return sum(queued.packet.size for queued in downlinks)
