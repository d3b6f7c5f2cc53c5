"""The network diagram that the names of a plant's signals describe."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from gridloop.core.diagram import BranchKind, Diagram, DiagramBranch, DiagramBus
from gridloop.core.signals import Signal
from gridloop.models.acdc.vsc import PHASES
from gridloop.models.battery.converters import inverter_bus
from gridloop.models.diagrams.parameters import nominal_kv


def diagram_of_signals(signals: Sequence[Signal], zero_at_start: Collection[str]) -> Diagram | None:
    """Return the grid of the signals `bus.ID.*` and `branch.FROM-TO.*`, without positions.

    A branch is normally open if its signal `status` is among those that are `zero_at_start`.
    The result is None unless every branch joins two of the buses and every bus has a branch, since
    a part of a grid would be taken for the whole.
    """
    families = defaultdict[str, dict[str, dict[str, Signal]]](lambda: defaultdict(dict))
    for signal in signals:
        family, element, quantity, *_ = *signal.name.split(".", 2), "", ""
        if quantity:
            families[family][element][quantity] = signal
    kv = nominal_kv(signals)
    batteries = {inverter_bus(name): name for name in families["bess"]}
    buses = {
        name: _bus(name, quantities, kv.get(name), batteries.get(name))
        for name, quantities in families["bus"].items()
    }
    branches = []
    for name, quantities in families["branch"].items():
        ends = _ends(name, quantities)
        if len(ends) != 2 or not all(end in buses for end in ends):
            return None
        one, other = (buses[end] for end in ends)
        branches.append(
            DiagramBranch(
                name=name,
                from_bus=one.name,
                to_bus=other.name,
                kind=_kind(one, other),
                normally_open=f"branch.{name}.status" in zero_at_start,
                place=f"branch.{name}",
            )
        )
    joined = {end for branch in branches for end in (branch.from_bus, branch.to_bus)}
    if not buses or joined != buses.keys():
        return None
    return Diagram(buses=list(buses.values()), branches=branches)


def _bus(
    name: str, quantities: Mapping[str, Signal], kv: float | None, battery: str | None
) -> DiagramBus:
    place = f"bus.{name}"
    dc_voltage = quantities.get("v")
    return DiagramBus(
        name=name,
        kv=kv,
        dc=dc_voltage is not None,
        devices=["battery"] if battery else [],
        places=[place, f"bess.{battery}"] if battery else [place],
        magnitudes=[f"{place}.{part}" for part in ("vm", "v") if part in quantities][:1],
        angles=[f"{place}.va"] if "va" in quantities else [],
        phasors=[
            (f"{place}.{phase}.v_re", f"{place}.{phase}.v_im")
            for phase in PHASES
            if f"{phase}.v_re" in quantities
        ],
        nominal=dc_voltage.base if dc_voltage else 1.0,
    )


def _ends(branch: str, quantities: Mapping[str, Signal]) -> list[str]:
    """Return a branch's buses, by the places of its currents or else by its name."""
    places = {name.partition(".")[0]: each.place for name, each in quantities.items() if each.place}
    if places.keys() >= {"from", "to"}:
        return [places["from"], places["to"]]
    return branch.partition(":")[0].split("-")


def _kind(one: DiagramBus, other: DiagramBus) -> BranchKind:
    if one.dc or other.dc:
        return "dc" if one.dc == other.dc else "converter"
    return "transformer" if one.kv and other.kv and one.kv != other.kv else "line"
