"""The signals of a balanced grid, and their values in the same order."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Complexes, Floats, Mask
from gridloop.core.signals import Phasor, Role, Signal
from gridloop.models.grid.admittance import Network
from gridloop.models.grid.measurements import ENDS
from gridloop.models.grid.model import current_name, voltage_name

_CURRENT_PARTS: dict[str, Role] = {"re": "real", "im": "imaginary"}

# The unit and the description of each of a machine's signals.
_MACHINE_SIGNALS = {
    "delta": ("rad", "Rotor angle"),
    "w": ("pu", "Speed deviation"),
    "eq": ("pu", "Transient voltage of the q axis"),
    "ed": ("pu", "Transient voltage of the d axis"),
    "efd": ("pu", "Field voltage"),
    "tm": ("pu", "Mechanical torque, on the machine's rating"),
}

# The least rating of a power meter: as a share of the apparent power at its own point, and of the
# median over the points at which power flows.
_SHARE_OF_APPARENT_POWER = 0.1
_SHARE_OF_MEDIAN = 0.02
_NO_FLOW = 1e-9  # pu


def grid_signals(
    network: Network, base_kv: Sequence[float], base_mva: float, frequency: float
) -> list[Signal]:
    """Return the signals that PMUs and breakers give, in the order of `grid_values`.

    Each bus has `vm`, `va`, `f` and `rocof`. Then each branch has the real and imaginary current
    at both ends, `status` and `breaker`. `base_kv` holds each bus's line-to-line voltage.
    """
    base_volts = [1e3 * kv / math.sqrt(3) for kv in base_kv]  # phase to neutral
    signals = []
    for bus, kv, volts in zip(network.buses, base_kv, base_volts, strict=True):
        voltage = Phasor(name=voltage_name(bus), unit="V", scale=volts, frequency=frequency)
        signals += _bus_signals(bus, kv, voltage)
    statuses = network.normally_closed.tolist()
    for branch, ends, closed in zip(network.branches, network.ends, statuses, strict=True):
        for end, index in zip(ENDS, ends, strict=True):
            base_amperes = 1e6 * base_mva / (3 * base_volts[index])
            current = Phasor(
                name=current_name(branch, end), unit="A", scale=base_amperes, frequency=frequency
            )
            signals += _current_signals(branch, network.buses[index], current, closed)
        signals += _status_signals(branch)
    return signals


def _bus_signals(bus: str, kv: float, voltage: Phasor) -> list[Signal]:
    return [
        Signal(
            name=f"bus.{bus}.vm",
            unit="pu",
            description=f"Voltage, on {kv:g} kV",
            group="vm",
            role="magnitude",
            phasor=voltage,
            place=bus,
        ),
        Signal(
            name=f"bus.{bus}.va",
            unit="rad",
            description="Voltage angle",
            group="va",
            angle=True,
            role="angle",
            phasor=voltage,
            place=bus,
        ),
        Signal(
            name=f"bus.{bus}.f",
            unit="Hz",
            description="Frequency",
            base=voltage.frequency,
            role="frequency",
            place=bus,
        ),
        Signal(
            name=f"bus.{bus}.rocof",
            unit="Hz/s",
            description="Rate of change of frequency",
            role="rocof",
            place=bus,
        ),
    ]


def _current_signals(branch: str, bus: str, current: Phasor, closed: bool) -> list[Signal]:
    return [
        Signal(
            name=f"{current.name}_{suffix}",
            unit="pu",
            description=f"Current into the branch at bus {bus}",
            role=role,
            phasor=current,
            place=bus,
            element=branch,
            normally_open=not closed,
        )
        for suffix, role in _CURRENT_PARTS.items()
    ]


def _status_signals(branch: str) -> list[Signal]:
    return [
        Signal(
            name=f"branch.{branch}.status",
            unit="1",
            description="1 if it is closed",
            role="status",
            element=branch,
        ),
        Signal(
            name=f"branch.{branch}.breaker",
            unit="1",
            description="The status that it reports",
            exact=True,
            role="breaker",
            element=branch,
        ),
    ]


def grid_values(
    network: Network,
    voltages: Complexes,
    frequencies: tuple[Floats, Floats],
    closed: Mask,
    reported: Mask,
) -> Floats:
    """Return the values of `grid_signals`.

    `frequencies` holds each bus's frequency and ROCOF. `closed` holds each branch's true status,
    and `reported` the status that its breaker reports.
    """
    buses = np.column_stack([np.abs(voltages), np.angle(voltages), *frequencies])
    branches = np.column_stack([network.currents(voltages, closed).view(float), closed, reported])
    return np.concatenate([buses.ravel(), branches.ravel()])


def machine_signals(buses: Sequence[str]) -> list[Signal]:
    """Return `delta`, `w`, `eq`, `ed`, `efd` and `tm` of the machine at each of these buses."""
    return [
        Signal(
            name=f"gen.{bus}.{quantity}",
            unit=unit,
            description=description,
            group=quantity,
            angle=quantity == "delta",
            place=bus,
            on_request=True,
        )
        for bus in buses
        for quantity, (unit, description) in _MACHINE_SIGNALS.items()
    ]


class _MeteringPoint(NamedTuple):
    prefix: str  # of its signals' names
    direction: str  # for their descriptions
    branch: str | None


def power_signals(network: Network, powers: Complexes, base_mva: float) -> list[Signal]:
    """Return the signals `p` and `q` of each bus's injection, then of each branch's two ends.

    `powers` holds the nominal power at those points in per unit, which the meters are rated for.
    """
    points = [_MeteringPoint(f"bus.{bus}", "injected", None) for bus in network.buses]
    for branch, ends in zip(network.branches, network.ends, strict=True):
        for end, index in zip(ENDS, ends, strict=True):
            direction = f"into the branch at bus {network.buses[index]}"
            points.append(_MeteringPoint(f"branch.{branch}.{end}", direction, branch))
    signals = []
    for point, ratings in zip(points, _meter_ratings(powers).tolist(), strict=True):
        for part, word, rating in zip("pq", ("Active", "Reactive"), ratings, strict=True):
            signal = Signal(
                name=f"{point.prefix}.{part}",
                unit="pu",
                description=f"{word} power {point.direction}, on {base_mva:g} MVA",
                element=point.branch,
                rating=rating,
            )
            signals.append(signal)
    return signals


def _meter_ratings(powers: Complexes) -> Floats:
    """Return |P| and |Q| at each point, shape (points, 2), raised so that none is near zero."""
    apparent = np.abs(powers)
    flowing = apparent[apparent > _NO_FLOW]
    least_anywhere = _SHARE_OF_MEDIAN * np.median(flowing) if len(flowing) else 1.0
    least = np.maximum(_SHARE_OF_APPARENT_POWER * apparent, least_anywhere)
    ratings: Floats = np.maximum(np.abs(powers.view(float)).reshape(-1, 2), least[:, None])
    return ratings


def current_magnitudes(network: Network, voltages: Complexes, closed: Mask) -> Floats:
    """Return |I| at each branch's `from` and `to` end in turn, in per unit."""
    magnitudes: Floats = np.abs(network.currents(voltages, closed)).ravel()
    return magnitudes


def current_magnitude_signals(
    network: Network, nominal: Floats, base_kv: Sequence[float], base_mva: float
) -> list[Signal]:
    """Return the signals `i_abs`, in the order of `current_magnitudes`.

    `nominal` holds the magnitudes that the meters are rated for, in per unit.
    """
    ratings = _meter_ratings(nominal.astype(complex))[:, 0].reshape(-1, 2)
    signals = []
    for branch, ends, end_ratings in zip(network.branches, network.ends, ratings, strict=True):
        for end, index, rating in zip(ENDS, ends, end_ratings.tolist(), strict=True):
            amperes = 1e3 * base_mva / (math.sqrt(3) * base_kv[index])
            signal = Signal(
                name=f"{current_name(branch, end)}_abs",
                unit="pu",
                description=f"Current magnitude at bus {network.buses[index]}, on {amperes:.5g} A",
                element=branch,
                rating=rating,
            )
            signals.append(signal)
    return signals
