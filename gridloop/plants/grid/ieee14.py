"""The IEEE 14-bus test case as a plant."""

from gridloop.models.grid.admittance import Branch, NetworkData
from gridloop.plants.base import Surroundings
from gridloop.plants.bundled import bundled_data, rows_of
from gridloop.plants.grid.cases.case import Case, name_branches
from gridloop.plants.grid.quasi_static import QuasiStaticGrid, QuasiStaticOptions


class Ieee14(QuasiStaticGrid):
    """The IEEE 14-bus transmission grid, with loads that may vary, switching and batteries."""

    def __init__(self, options: QuasiStaticOptions, surroundings: Surroundings) -> None:
        super().__init__(_case(), options, surroundings)


def _case() -> Case:
    data = bundled_data("ieee14")
    buses = {row["bus"]: row for row in rows_of(data, "buses")}
    generators = {row["bus"]: row for row in rows_of(data, "generators")}
    branches = [
        Branch(from_bus=row.pop("from"), to_bus=row.pop("to"), **row)
        for row in rows_of(data, "branches")
    ]
    network = NetworkData(
        buses=list(buses),
        branches=name_branches(branches),
        shunts={
            bus: [0.0, row["shunt_mvar"] / data["base_mva"]]
            for bus, row in buses.items()
            if row["shunt_mvar"]
        },
        references={data["slack"]: 0.0},
    )
    return Case(
        network=network,
        base_mva=data["base_mva"],
        base_kv={bus: row["base_kv"] for bus, row in buses.items()},
        frequency=data["frequency"],
        loads={bus: complex(row["load_mw"], row["load_mvar"]) for bus, row in buses.items()},
        setpoints={bus: row["vm"] for bus, row in generators.items()},
        generation={bus: complex(row["p_mw"]) for bus, row in generators.items()},
        reactive_limits={
            bus: (row["min_mvar"], row["max_mvar"])
            for bus, row in generators.items()
            if bus != data["slack"]
        },
        generation_ratings={bus: row["rating_mva"] for bus, row in generators.items()},
    )
