"""The reader of pandapower's JSON files. Its case has the solution of pandapower's `runpp`."""

import json
import math
from pathlib import Path

from gridloop.core.diagram import Device
from gridloop.core.errors import InputError
from gridloop.core.text import read_text
from gridloop.models.grid.admittance import Branch, NetworkData
from gridloop.plants.grid.cases import pandapower_branches as sections
from gridloop.plants.grid.cases.case import Case, name_branches, require_buses
from gridloop.plants.grid.cases.coordinates import pandapower_positions
from gridloop.plants.grid.cases.pandapower_injections import (
    DEMAND_TABLES,
    REGULATING_TABLES,
    STATIC_GENERATION_SIGNS,
    BusInjections,
)
from gridloop.plants.grid.cases.pandapower_meters import MeterTable
from gridloop.plants.grid.cases.pandapower_options import flow_options
from gridloop.plants.grid.cases.pandapower_tables import INVALID_VALUE, Element, Row, Tables
from gridloop.plants.grid.cases.pandapower_topology import Link, Topology
from gridloop.plants.grid.cases.pandapower_transformers import Transformers

_MODELLED = (
    *DEMAND_TABLES,
    *STATIC_GENERATION_SIGNS,
    *REGULATING_TABLES,
    *("line", "trafo", "trafo3w", "impedance", "switch", "shunt"),
)
_CONVERTERS = ("vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc")
_UNMODELLED = ("dcline", "svc", "ssc", "tcsc", *_CONVERTERS)
_NEWEST_KNOWN_VERSION = (3, 5)
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")

_REFERENCE_CELSIUS = 20.0
_DEFAULT_ALPHA = 4e-3  # 1/K, the rise of a line's resistance with its temperature


def read_pandapower(path: Path) -> Case:
    """Return the network in a file of pandapower 2 or 3, or raise `InputError`."""
    try:
        tables = Tables(read_text(path))
        require_buses(len(tables.elements("bus")))
        return _Reader(tables).case()
    except json.JSONDecodeError as error:
        raise InputError(f"it is not JSON: {error}") from None
    except (KeyError, *INVALID_VALUE):
        raise InputError(
            "it holds a value that is not valid in a pandapower network, such as an empty one"
        ) from None


class _Reader:
    """It builds a `Case` from pandapower's tables."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._options = flow_options(tables)
        self._topology = Topology(tables, self._options)
        self._transformers = Transformers(tables, self._options)

    def case(self) -> Case:
        tables = self._tables
        topology = self._topology
        self._refuse_unmodelled()
        base_kv = topology.base_kv()
        at_buses = BusInjections(tables, self._options, topology)
        shunts = at_buses.shunts | self._star_shunts(base_kv)

        pairs = [(link, branch) for link in topology.links if (branch := self._branch(link))]
        branches = name_branches([branch for _, branch in pairs])
        links = {name: link for name, (link, _) in zip(branches, pairs, strict=True)}
        # Beside the buses in service, the branches end at inner buses and at buses out of service.
        # `energised` removes the latter.
        ends = [end.bus for link in links.values() for end in link.ends]
        network = NetworkData(
            buses=list(dict.fromkeys([*topology.names.values(), *ends])),
            branches=branches,
            shunts={
                bus: [shunt.real / tables.base_mva, shunt.imag / tables.base_mva]
                for bus, shunt in shunts.items()
            },
            references=at_buses.references,
        )
        meter_table = MeterTable(tables, topology, links)
        return Case(
            network=network,
            base_mva=tables.base_mva,
            base_kv=base_kv,
            frequency=tables.frequency,
            loads=dict(at_buses.loads),
            setpoints=at_buses.setpoints,
            generation=dict(at_buses.generation),
            reactive_limits=at_buses.reactive_limits,
            doubts=tuple(tables.warnings()),
            zip_shares=at_buses.zip_shares,
            generation_ratings=dict(at_buses.ratings),
            enforces_reactive_limits=self._options.enforce_q_lims,
            meters=tuple(meter_table.meters),
            meter_doubts=tuple(meter_table.warnings),
            positions=pandapower_positions(tables, topology.names),
            devices=self._devices(),
        )

    def _devices(self) -> dict[Device, list[str]]:
        buses: dict[Device, list[str]] = {"generator": [], "pv": [], "battery": []}
        for table in ("gen", *STATIC_GENERATION_SIGNS):
            for bus, element in self._topology.at_supplied_buses(table):
                is_pv = str(element.row.get("type")).upper() == "PV"
                buses["battery" if table == "storage" else "pv" if is_pv else "generator"] += [bus]
        return buses

    def _refuse_unmodelled(self) -> None:
        tables = self._tables
        unmodelled = list(_UNMODELLED)
        if tables.version > _NEWEST_KNOWN_VERSION:
            # Unlike a user's own table, each of pandapower's elements has a table of results.
            with_results = [name for name in tables.names if f"res_{name}" in tables.names]
            unmodelled += [name for name in with_results if name not in (*_MODELLED, *_UNMODELLED)]
        for table in unmodelled:
            for element in tables.in_service(table):
                if self._affects_the_grid(element):
                    raise InputError(f"its element '{table}' {element.number} is not modelled")
        if tables.in_service("bus_dc"):
            tables.warn("its DC buses are left out, since no converter feeds them")
        if any(one.row.get("in_service", True) for one in tables.elements("controller")):
            tables.warn("its controllers do not run, as in pandapower's plain power flow")

    def _affects_the_grid(self, element: Element) -> bool:
        if element.table == "bus":
            return False
        row = element.row
        buses = [self._topology.bus_of(element, column) for column in _BUS_COLUMNS if column in row]
        # Each end of a `dcline` works on its own, but other elements need all their buses.
        if None in buses and element.table != "dcline":
            return False
        is_source = row.get("control_mode_ac") == "slack"
        return is_source or not self._topology.supplied.isdisjoint(buses)

    def _star_shunts(self, base_kv: dict[str, float]) -> dict[str, complex]:
        shunts = {}
        for trafo in self._tables.in_service("trafo3w"):
            star = f"star{trafo.number}"
            if star in base_kv:
                with trafo.blame():
                    if shunt := self._transformers.star_shunt(trafo, base_kv[star]):
                        shunts[star] = shunt
        return shunts

    def _branch(self, link: Link) -> Branch | None:
        """Return a link's branch, or None for one that is not modelled and carries no current."""
        supplied = self._topology.supplied
        if any(not end.side and end.bus not in supplied for end in link.ends):
            return None  # so that no warning names an inner bus
        one, other = link.ends
        open_end = None
        if link.in_service and one.is_open != other.is_open:
            open_end = "from" if one.is_open else "to"
        place = {"from_bus": one.bus, "to_bus": other.bus, "closed": link.closed}
        try:
            with link.element.blame():
                section = self._section(link)
                if not (section["r"] or section["x"]):
                    raise InputError("has no impedance")
                if not all(map(math.isfinite, section.values())):
                    raise InputError("has an infinite value")
                return Branch.model_validate(section | place | {"open_end": open_end})
        except InputError as error:
            if link.in_service and any(e.bus in supplied and not e.is_open for e in link.ends):
                raise
            if one.bus in supplied and other.bus in supplied:
                problem = str(error).removeprefix(f"its {link.element} ")
                self._tables.warn(f"an open branch is left out if it {problem}", link.element)
            return None

    def _section(self, link: Link) -> dict[str, float]:
        element = link.element
        kv = [self._topology.kv(end.number) for end in link.ends]
        bases = (kv, self._tables.base_mva, self._tables.frequency)
        match element.table:
            case "line":
                return sections.line(self._at_its_temperature(element.row), *bases)
            case "impedance":
                return sections.impedance(element.row, *bases)
            case "switch":
                return sections.switch(element.row, *bases, rx_ratio=self._options.switch_rx_ratio)
            case "xward":
                return sections.extended_ward(element.row, *bases)
            case "trafo":
                row = self._transformers.two_winding(element)
            case _:
                (side,) = (end.side for end in link.ends if end.side)
                row = self._transformers.winding(element, side)
        is_old = self._tables.version < (3, 0)
        model = self._options.trafo_model
        return sections.transformer(row, *bases, model=model, signed_no_load=is_old)

    def _at_its_temperature(self, line: Row) -> Row:
        """Return a line with the resistance R (1 + alpha (T - 20 degC)), if that option is set."""
        if not self._options.consider_line_temperature:
            return line
        alpha = line.get("alpha", 0 if self._tables.has_column("line", "alpha") else _DEFAULT_ALPHA)
        rise = line["temperature_degree_celsius"] - _REFERENCE_CELSIUS
        return line | {"r_ohm_per_km": line["r_ohm_per_km"] * (1 + alpha * rise)}
