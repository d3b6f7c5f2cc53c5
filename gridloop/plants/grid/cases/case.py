"""A grid at its operating point, and the steps that the readers of all formats share."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from gridloop.core import limits
from gridloop.core.arrays import Complexes
from gridloop.core.diagram import Device
from gridloop.core.errors import InputError, listing
from gridloop.models.grid.admittance import Branch, Network, NetworkData

_Value = TypeVar("_Value")

_NEGLIGIBLE_SHUNT = 1e-12  # pu


class ZipShares(NamedTuple):
    """The shares of a load that are a constant impedance and a constant current (the ZIP model).

    With the load P0 at 1 pu, and likewise for Q:

        P = P0 (impedance_p |V|^2 + current_p |V| + 1 - impedance_p - current_p)
    """

    impedance_p: float = 0.0
    current_p: float = 0.0
    impedance_q: float = 0.0
    current_q: float = 0.0


class Meter(NamedTuple):
    """A meter that a grid file lists."""

    signal: str
    sigma: float  # in the signal's unit


@dataclass(frozen=True)
class Case:
    """A case is the input of a power flow. Each of its dictionaries is keyed by the bus's name."""

    network: NetworkData
    """The buses, branches, shunts and slack buses, in per unit."""
    base_mva: float
    base_kv: dict[str, float]
    """The line-to-line voltage that is 1 pu."""
    frequency: float
    """The nominal frequency, in Hz."""
    loads: dict[str, complex]
    """The demand, in MW + j Mvar."""
    setpoints: dict[str, float]
    """The voltage magnitudes that generators hold, in per unit. The slacks are among them."""
    generation: dict[str, complex] = field(default_factory=dict)
    """The generation, in MW + j Mvar."""
    reactive_limits: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The least and the most reactive generation, in Mvar."""
    voltages: dict[str, complex] = field(default_factory=dict)
    """The voltages that the file holds, in per unit, as a start for the power flow."""
    doubts: tuple[str, ...] = ()
    """Warnings about what the reader left out or changed."""
    zip_shares: dict[str, ZipShares] = field(default_factory=dict)
    """How the loads depend on the voltage. Any other load draws constant power."""
    generation_ratings: dict[str, float] = field(default_factory=dict)
    """The installed size of the generators and storage, in MVA, even where they are idle."""
    enforces_reactive_limits: bool = False
    """Whether the file asks for a power flow within the generators' reactive limits."""
    meters: tuple[Meter, ...] = ()
    """The file's own meters, for a new scenario. Several may read one signal."""
    meter_doubts: tuple[str, ...] = ()
    """Warnings about the file's meters that are left out or changed."""
    positions: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Where the file draws a bus: towards the east and the north, on one scale."""
    devices: dict[Device, list[str]] = field(default_factory=dict)
    """The buses that have each kind of generation, if the file tells the kinds apart."""


def require_buses(count: int) -> None:
    """Raise `InputError` if a grid has more buses than the limit."""
    if count > limits.BUSES:
        raise InputError(f"it has {count:,} buses, and the limit is {limits.BUSES:,}")


def name_branches(branches: Sequence[Branch]) -> dict[str, Branch]:
    """Return the branches by their names: `FROM-TO`, with `:1`, `:2`... for parallel circuits."""
    all_ends = [f"{branch.from_bus}-{branch.to_bus}" for branch in branches]
    circuits = Counter(all_ends)
    seen = Counter[str]()
    names = []
    for ends in all_ends:
        seen[ends] += 1
        names.append(f"{ends}:{seen[ends]}" if circuits[ends] > 1 else ends)
    return dict(zip(names, branches, strict=True))


def energised(case: Case) -> Case:
    """Return the case without the buses that no path of closed branches connects to a slack."""
    data = case.network
    if not data.references:
        raise InputError("it has no slack bus in service")
    network = Network(data)
    slacks = [network.bus_index[bus] for bus in data.references]
    is_live = network.joined_to(np.array(slacks), network.normally_closed)
    if is_live.all():
        return case
    live = set(network.names(np.flatnonzero(is_live)))
    dead = network.names(np.flatnonzero(~is_live))

    def at_live_buses(table: dict[str, _Value]) -> dict[str, _Value]:
        return {bus: value for bus, value in table.items() if bus in live}

    live_branches = {
        name: branch
        for name, branch in data.branches.items()
        if {branch.from_bus, branch.to_bus} <= live
    }
    live_buses = [bus for bus in data.buses if bus in live]
    bare = data.model_copy(update={"buses": live_buses, "branches": live_branches, "shunts": {}})

    # A line that is open only at its dead end still draws its charging current. So the new shunts
    # are all that the admittance matrix's diagonal has lost: such lines, and the old shunts.
    lost = _self_admittances(network)[is_live] - _self_admittances(Network(bare))
    shunts = {
        bus: [admittance.real, admittance.imag]
        for bus, admittance in zip(live_buses, lost.tolist(), strict=True)
        if abs(admittance) > _NEGLIGIBLE_SHUNT
    }
    warning = (
        f"no closed branch connects the buses {listing(dead, 8)} to a slack, so they are left out."
    )
    return replace(
        case,
        network=bare.model_copy(update={"shunts": shunts}),
        base_kv=at_live_buses(case.base_kv),
        loads=at_live_buses(case.loads),
        setpoints=at_live_buses(case.setpoints),
        generation=at_live_buses(case.generation),
        reactive_limits=at_live_buses(case.reactive_limits),
        voltages=at_live_buses(case.voltages),
        zip_shares=at_live_buses(case.zip_shares),
        generation_ratings=at_live_buses(case.generation_ratings),
        doubts=(*case.doubts, warning),
    )


def _self_admittances(network: Network) -> Complexes:
    diagonal: Complexes = network.admittance(network.normally_closed).diagonal()
    return diagonal
