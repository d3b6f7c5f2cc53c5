"""The network diagram of a run."""

from pathlib import Path

from gridloop.core.diagram import Diagram, DiagramBranch, DiagramBus
from gridloop.core.errors import InputError
from gridloop.results.storage.frames import read_models
from gridloop.results.storage.manifest import Manifest

__all__ = ["Diagram", "DiagramBranch", "DiagramBus", "diagram_of"]


def diagram_of(folder: Path, manifest: Manifest) -> Diagram | None:
    """Return the run's diagram, or None if its plant is no grid.

    Every bus has a position. x grows to the east and y to the north, on one scale, both from 0.
    The longer side ends at 1. A signal that the diagram names need not have been recorded.
    """
    try:
        models = read_models(folder)
    except InputError:
        return None
    network = next((model["parameters"] for model in models.values()), {})
    if not {"buses", "branches", "references"} <= network.keys():
        return None
    import networkx as nx  # type: ignore[import-untyped]

    graph = nx.Graph()
    graph.add_nodes_from(network["buses"])
    graph.add_edges_from((b["from_bus"], b["to_bus"]) for b in network["branches"].values())
    layout = nx.kamada_kawai_layout(graph) if len(graph) < 300 else nx.spectral_layout(graph)
    buses = [
        DiagramBus(
            name=bus,
            x=(layout[bus][0] + 1) / 2,
            y=(layout[bus][1] + 1) / 2,
            devices=["slack"] if bus in network["references"] else [],
            places=[f"bus.{bus}", f"gen.{bus}"],
            magnitudes=[f"bus.{bus}.vm"],
            angles=[f"bus.{bus}.va"],
        )
        for bus in network["buses"]
    ]
    branches = [
        DiagramBranch(
            name=name,
            from_bus=branch["from_bus"],
            to_bus=branch["to_bus"],
            kind="line" if branch["tap"] == 1 else "transformer",
            normally_open=not branch["closed"],
            place=f"branch.{name}",
        )
        for name, branch in network["branches"].items()
    ]
    return Diagram(buses=buses, branches=branches)
