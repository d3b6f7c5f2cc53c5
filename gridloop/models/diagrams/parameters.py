"""The network diagram that a model's parameters describe."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

from gridloop.core.diagram import BranchKind, Device, Diagram, DiagramBranch, DiagramBus
from gridloop.core.options import Options
from gridloop.core.signals import Signal
from gridloop.models.acdc.circuit import AcDcData
from gridloop.models.acdc.vsc import PHASES
from gridloop.models.battery.converters import inverter_bus
from gridloop.models.battery.with_grid import BatteryGridData
from gridloop.models.grid.admittance import Branch, NetworkData
from gridloop.models.grid.machine_data import MachineGridData
from gridloop.models.microgrid import BUSES, LINES, LOADS, VOLTS, MicrogridData

BusesWith = Mapping[Device, Collection[str]]
"""For each kind of device, the buses that have one."""


def diagram_of_parameters(parameters: Options, signals: Iterable[Signal]) -> Diagram | None:
    """Return the diagram of a grid model, or None for another model. It has no positions."""
    if isinstance(parameters, AcDcData):
        return acdc_diagram(parameters, {})
    if isinstance(parameters, MicrogridData):
        return _microgrid_diagram()
    # A plugin's model may have the grid as one of its parameters.
    for data in (parameters, *vars(parameters).values()):
        if isinstance(data, NetworkData):
            return balanced_diagram(data, nominal_kv(signals), _known_devices(data))
    return None


def nominal_kv(signals: Iterable[Signal]) -> dict[str, float]:
    """Return the nominal voltage between lines of each bus that has a voltage phasor."""
    return {
        signal.place: float(f"{math.sqrt(3) * signal.phasor.scale / 1e3:.9g}")
        for signal in signals
        if signal.place and signal.phasor and signal.phasor.unit == "V"
    }


def balanced_diagram(
    data: NetworkData,
    kv: Mapping[str, float],
    buses_with: BusesWith,
    positions: Mapping[str, tuple[float, float]] | None = None,
    further_places: Mapping[str, list[str]] | None = None,
) -> Diagram:
    """Return the diagram of a balanced AC grid. Each mapping but `buses_with` is keyed by bus."""
    devices = _by_bus({"slack": data.references, **buses_with})
    further_places = further_places or _battery_places(data)
    buses = []
    for bus in data.buses:
        x, y = (positions or {}).get(bus, (math.nan, math.nan))
        places = [f"bus.{bus}", *further_places.get(bus, ())]
        if "generator" in devices[bus]:
            places.append(f"gen.{bus}")
        if "pv" in devices[bus]:
            places.append(f"pv.{bus}")
        buses.append(
            DiagramBus(
                name=bus,
                x=x,
                y=y,
                kv=kv.get(bus),
                devices=devices[bus],
                places=places,
                magnitudes=[f"bus.{bus}.vm"],
                angles=[f"bus.{bus}.va"],
            )
        )
    branches = [
        _branch(name, branch, kind="transformer" if _transforms(branch, kv) else "line")
        for name, branch in data.branches.items()
    ]
    return Diagram(buses=buses, branches=branches)


def acdc_diagram(data: AcDcData, buses_with: BusesWith) -> Diagram:
    """Return the diagram of a three-phase AC grid and a DC grid, with their converters."""
    devices = _by_bus({"slack": data.ac.buses[:1], **buses_with})
    ac_buses = [
        DiagramBus(
            name=bus,
            kv=data.bases.ac_volts / 1e3,
            devices=devices[bus],
            places=[f"bus.{bus}"],
            phasors=[(f"bus.{bus}.{phase}.v_re", f"bus.{bus}.{phase}.v_im") for phase in PHASES],
        )
        for bus in data.ac.buses
    ]
    dc_buses = [
        DiagramBus(
            name=bus,
            kv=data.bases.dc_volts / 1e3,
            dc=True,
            devices=devices[bus],
            places=[f"bus.{bus}"],
            magnitudes=[f"bus.{bus}.v"],
        )
        for bus in data.dc.buses
    ]
    branches = [_branch(name, line, kind="line") for name, line in data.ac.branches.items()]
    branches += [_branch(name, line, kind="dc") for name, line in data.dc.branches.items()]
    branches += [
        DiagramBranch(
            name=f"converter {name}",
            from_bus=converter.ac_bus,
            to_bus=converter.dc_bus,
            kind="converter",
            place=f"converter.{name}",
        )
        for name, converter in data.converters.items()
    ]
    return Diagram(buses=[*ac_buses, *dc_buses], branches=branches)


def _microgrid_diagram() -> Diagram:
    devices = _by_bus({"converter": list(BUSES), "load": LOADS})
    buses = [
        DiagramBus(
            name=bus,
            kv=VOLTS / 1e3,
            dc=True,
            devices=devices[bus],
            places=[f"{family}.{bus}" for family in ("bus", *devices[bus])],
            magnitudes=[f"bus.{bus}.v"],
            nominal=VOLTS,
        )
        for bus in BUSES
    ]
    branches = [
        DiagramBranch(name=line, from_bus=one, to_bus=other, kind="dc", place=f"branch.{line}")
        for line in LINES
        for one, other in [line.split("-")]
    ]
    return Diagram(buses=buses, branches=branches)


def _known_devices(data: NetworkData) -> BusesWith:
    """Return the devices that an operator's data reveal."""
    machines = data.machines.values() if isinstance(data, MachineGridData) else ()
    return {
        "generator": [*data.generation_forecasts, *(machine.bus for machine in machines)],
        "load": [bus for bus, (active, _) in data.forecasts.items() if active < 0],
        "battery": _battery_places(data),
    }


def _battery_places(data: NetworkData) -> dict[str, list[str]]:
    names = data.batteries if isinstance(data, BatteryGridData) else ()
    return {inverter_bus(name): [f"bess.{name}"] for name in names}


def _by_bus(buses_with: BusesWith) -> defaultdict[str, list[Device]]:
    devices = defaultdict[str, list[Device]](list)
    for device, buses in buses_with.items():
        for bus in dict.fromkeys(buses):
            devices[bus].append(device)
    return devices


def _transforms(branch: Branch, kv: Mapping[str, float]) -> bool:
    ends = [kv.get(bus) for bus in (branch.from_bus, branch.to_bus)]
    return branch.tap != 1 or branch.shift != 0 or (None not in ends and ends[0] != ends[1])


def _branch(name: str, branch: Branch, kind: BranchKind) -> DiagramBranch:
    return DiagramBranch(
        name=name,
        from_bus=branch.from_bus,
        to_bus=branch.to_bus,
        kind=kind,
        normally_open=not branch.closed,
        place=f"branch.{name}",
    )
