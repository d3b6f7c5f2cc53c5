"""The reader of PSS/E RAW files. It builds MATPOWER's tables, and a case from those."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gridloop.core.errors import InputError, listing
from gridloop.core.text import read_text
from gridloop.plants.grid.cases.case import Case, ZipShares, require_buses
from gridloop.plants.grid.cases.coordinates import psse_positions
from gridloop.plants.grid.cases.matpower import case_from_fields, end_shunt_warning
from gridloop.plants.grid.cases.psse_branches import Section, sections
from gridloop.plants.grid.cases.psse_generators import with_machine_rules, with_power_factor
from gridloop.plants.grid.cases.psse_powerio import converted, require_powerio
from gridloop.plants.grid.cases.psse_records import (
    ISOLATED,
    PQ,
    PV,
    Line,
    RawFile,
    Record,
    read_records,
)

# For each section that is not modelled, the line and the field of each bus that an element needs.
_NOT_MODELLED = {
    "two-terminal DC": ((1, 0), (2, 0)),
    "VSC DC line": (),
    "multi-terminal DC": (),
    "FACTS device": ((0, 1),),
    "GNE device": ((0, 3),),
    "induction machine": ((0, 0),),
}


def read_psse(path: Path) -> Case:
    """Return the case in a `.raw` file, or raise `InputError`."""
    require_powerio()
    raw = read_records(read_text(path))
    try:
        with np.errstate(all="ignore"):
            return _case(raw)
    except (ArithmeticError, TypeError, ValueError):  # powerio gives infinity as text
        raise InputError("a number in it is out of range, such as a winding's ratio of 0") from None


def _case(raw: RawFile) -> Case:
    require_buses(len(raw.sections["bus"]))
    if not raw.sections["bus"]:
        raise InputError("it has no buses")
    types = {line.bus(): int(line.value(3, PQ)) for (line,) in raw.sections["bus"]}
    _refuse_unmodelled(raw, types)
    raw, network = converted(raw)
    branches, star_points = sections(raw, network)
    pairs = zip(raw.sections["generator"], network.generators, strict=True)
    generators = [with_power_factor(raw, line, generator) for (line,), generator in pairs]
    generators = [generator for generator in generators if types[generator["bus"]] != ISOLATED]
    loads, zip_shares = _loads(raw, types)

    # Shunts are in MW + j Mvar at 1 pu.
    shunts = defaultdict[int, complex](complex)
    for branch in branches:
        ends = (branch.from_bus, branch.to_bus)
        if branch.closed and ISOLATED not in map(types.get, ends):
            shunts[branch.from_bus] += branch.from_shunt * raw.base_mva
            shunts[branch.to_bus] += branch.to_shunt * raw.base_mva
    with_end_shunts = [str(bus) for bus, shunt in shunts.items() if shunt]
    for shunt in network.shunts:
        shunts[shunt["bus"]] += complex(shunt["g"], shunt["b"])

    regulated = {generator["bus"] for generator in generators if generator["regulates"]}
    bus_rows = []
    for bus in network.buses + star_points:
        number = bus["id"]
        kind = types.get(number, PQ)
        kind = PQ if kind == PV and number not in regulated else kind
        load = loads.get(number, 0j)
        powers = [load.real, load.imag, shunts[number].real, shunts[number].imag]
        bus_rows.append([number, kind, *powers, 1, bus["vm"], bus["va"], bus["base_kv"]])
    # The last generator of a bus sets its voltage.
    generators.sort(key=lambda generator: generator["regulates"])
    columns = ("bus", "pg", "qg", "qmax", "qmin", "vg", "mbase", "in_service")
    generator_rows = [[generator[column] for column in columns] for generator in generators]
    tables = {
        "baseMVA": np.array([[raw.base_mva]]),
        "bus": np.array(bus_rows),
        "gen": np.array(generator_rows, dtype=float).reshape(-1, len(columns)),
        "branch": np.array([_branch_row(branch) for branch in branches]).reshape(-1, 11),
    }
    doubts = _doubts(raw, types) + ([end_shunt_warning(with_end_shunts)] if with_end_shunts else [])
    case = replace(
        case_from_fields(tables),
        frequency=raw.frequency,
        zip_shares=zip_shares,
        doubts=tuple(doubts),
        positions=psse_positions(raw),
    )
    return with_machine_rules(case, generators, types)


def _branch_row(branch: Section) -> list[float]:
    pi_section = [branch.impedance.real, branch.impedance.imag, branch.charging]
    ratings = [0.0] * 3
    ratio = [branch.tap, branch.shift]
    return [branch.from_bus, branch.to_bus, *pi_section, *ratings, *ratio, branch.closed]


def _refuse_unmodelled(raw: RawFile, types: dict[int, int]) -> None:
    for section, places in _NOT_MODELLED.items():
        for record in raw.sections[section]:
            buses = [record[line].bus(field) for line, field in places]
            if raw.in_service(section, record) and ISOLATED not in map(types.get, buses):
                raise InputError(
                    f"line {record[0].number}: its {section} '{record[0].text(0)}' is in service, "
                    "and is not modelled"
                )
    for record in raw.sections["transformer"] if raw.sections["impedance correction"] else []:
        windings = _live_windings(raw, record, types)
        if any(winding.value(raw.field(13, 22, 23)) for winding in windings):  # TAB
            raise InputError(
                f"line {record[0].number}: the transformer {_ends(record)} has an impedance "
                "correction table, which is not modelled"
            )


def _live_windings(raw: RawFile, record: Record, types: dict[int, int]) -> list[Line]:
    """Return the lines of a transformer's windings, or none if it carries no power."""
    buses = [record[0].bus(index) for index in range(len(record) - 2)]
    connected = sum(types.get(bus) != ISOLATED for bus in buses)
    return record[2:] if raw.in_service("transformer", record) and connected > 1 else []


def _ends(transformer: Record) -> str:
    return "-".join(str(transformer[0].bus(index)) for index in range(len(transformer) - 2))


def _loads(raw: RawFile, types: dict[int, int]) -> tuple[dict[int, complex], dict[str, ZipShares]]:
    """Return each bus's load at 1 pu, in MW + j Mvar, and how it depends on the voltage.

    S = (PL + j QL) + (IP + j IQ) |V| + (YP - j YQ) |V|^2
    """
    parts = defaultdict[int, Any](lambda: np.zeros(3, dtype=complex))
    for record in raw.sections["load"]:
        (line,) = record
        if not raw.in_service("load", record) or types.get(line.bus()) == ISOLATED:
            continue
        if line.bus() not in types:
            raise InputError(f"line {line.number}: the load's bus {line.bus()} does not exist")
        power, current, admittance = (complex(line.value(i), line.value(i + 1)) for i in (5, 7, 9))
        if raw.revision >= 34 and line.value(16):  # its distributed generation is on
            power -= complex(line.value(14), line.value(15))
        parts[line.bus()] += [power, current, admittance.conjugate()]

    zip_shares = {}
    for bus, values in parts.items():
        shares = []
        for power, current, impedance in (values.real.tolist(), values.imag.tolist()):
            total = power + current + impedance
            if abs(total) < 1e-9 * (abs(current) + abs(impedance)):
                raise InputError(
                    f"the parts of the load at bus {bus} cancel at 1 pu, which is not modelled"
                )
            shares += [impedance / total, current / total] if total else [0.0, 0.0]
        if any(shares):
            zip_shares[str(bus)] = ZipShares._make(shares)
    return {bus: complex(values.sum()) for bus, values in parts.items()}, zip_shares


def _doubts(raw: RawFile, types: dict[int, int]) -> list[str]:
    doubts = []
    tap_changers = [
        _ends(record)
        for record in raw.sections["transformer"]
        if any(line.value(raw.field(6, 15, 15)) > 0 for line in _live_windings(raw, record, types))
    ]
    if tap_changers:
        doubts.append(
            f"the automatic taps of the transformers {listing(tap_changers, 8)} stay as they are."
        )
    switched = [
        str(line.bus())
        for (line,) in raw.sections["switched shunt"]
        if line.value(raw.field(1, 1, 2), 1) and types.get(line.bus()) != ISOLATED
    ]
    if switched:
        doubts.append(
            f"the switched shunts at the buses {listing(switched, 8)} stay at their values BINIT."
        )
    if any(line.text(0) != "0" for (line,) in raw.sections["substation"]):
        doubts.append("the nodes and switches within substations are not read, so no bus is split.")
    return doubts
