"""Gives each bus of a diagram a position: its own where it has one, and otherwise a layout's."""

from collections import deque

import numpy as np
import scipy  # which imports scipy.spatial only if it is used
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import spsolve

from gridloop.core.arrays import Floats, Indices, Mask
from gridloop.core.diagram import Diagram
from gridloop.results.storage.layout.feeders import feeder_layout
from gridloop.results.storage.layout.geometry import (
    adjacency,
    edges_among,
    place_beside,
    side_by_side,
)
from gridloop.results.storage.layout.meshes import mesh_layout

_LEAST_KNOWN_SHARE = 0.5  # of the buses; with fewer positions, the layout places them all
_ISLAND_GAP = 1.5
# In the median length of the branches that have one:
_SAME_SPOT = 0.01
_BESIDE = 0.5
_DIGITS = 6


def positioned(diagram: Diagram) -> Diagram:
    """Return the diagram with every bus in the unit square. The result is always the same."""
    index = {bus.name: number for number, bus in enumerate(diagram.buses)}
    ends = [(index[branch.from_bus], index[branch.to_bus]) for branch in diagram.branches]
    pairs = np.array(ends, dtype=np.intp).reshape(-1, 2)
    is_closed = np.array([not branch.normally_open for branch in diagram.branches], dtype=bool)
    is_source = np.array(["slack" in bus.devices for bus in diagram.buses])

    points = np.array([(bus.x, bus.y) for bus in diagram.buses])
    is_known = np.isfinite(points).all(axis=1)
    geographic = bool(
        is_known.mean() >= _LEAST_KNOWN_SHARE and (points[is_known] != points[is_known][0]).any()
    )
    if geographic:
        points[is_known] = _in_unit_square(points[is_known])
        points[~is_known] = np.nan
        points = _completed(points, _distinct(pairs), is_source)
    else:
        points = _layout(_distinct(pairs[is_closed]), pairs[~is_closed], is_source)
    buses = [
        bus.model_copy(update={"x": x, "y": y})
        for bus, (x, y) in zip(
            diagram.buses, _in_unit_square(points).round(_DIGITS).tolist(), strict=True
        )
    ]
    return diagram.model_copy(update={"buses": buses, "geographic": geographic})


def _distinct(pairs: Indices) -> Indices:
    """Return the edges, in which parallel circuits count once."""
    return np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0).reshape(-1, 2)


def _in_unit_square(points: Floats) -> Floats:
    points = points / (np.abs(points).max() or 1)  # so that no difference overflows
    scaled: Floats = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1)
    return scaled


def _layout(edges: Indices, ties: Indices, is_source: Mask) -> Floats:
    """Draw each island by itself, and put them side by side with the largest first."""
    count = len(is_source)
    _, labels = connected_components(adjacency(count, edges))
    islands = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    islands.sort(key=len, reverse=True)
    drawings = []
    for nodes in islands:
        within = edges_among(nodes, count, edges)
        if len(within) < len(nodes):
            source = int(is_source[nodes].argmax())
            own_ties = edges_among(nodes, count, ties)
            drawings.append(feeder_layout(len(nodes), within, own_ties, source))
        else:
            drawings.append(mesh_layout(len(nodes), within))
    points = np.empty((count, 2))
    points[np.concatenate(islands)] = np.vstack(side_by_side(drawings, _ISLAND_GAP))
    return points


def _completed(points: Floats, edges: Indices, is_source: Mask) -> Floats:
    """Place the buses whose position is NaN, and move aside those that hide another."""
    count = len(points)
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    unit = float(np.median(lengths[lengths > 0])) if (lengths > 0).any() else count**-0.5
    graph = adjacency(count, edges)
    _, labels = connected_components(graph)
    is_known = ~np.isnan(points[:, 0])
    is_tied = np.isin(labels, labels[is_known])  # to a bus that has a position

    # A bus between others lies at the mean of its neighbours.
    missing = np.flatnonzero(is_tied & ~is_known)
    if len(missing):
        rows = laplacian(graph).tocsr()[missing]
        pulls = -rows[:, is_known] @ points[is_known]
        points[missing] = spsolve(rows[:, missing].tocsc(), pulls).reshape(-1, 2)
    # That puts a spur on its first bus. Files also give both ends of a transformer one position.
    tied = np.concatenate([np.flatnonzero(is_known), missing])
    on_one_spot = scipy.spatial.KDTree(points[tied]).query_pairs(
        _SAME_SPOT * unit, output_type="ndarray"
    )
    hidden = tied[np.unique(on_one_spot[:, 1])]
    anchors = _anchors(hidden, tied[on_one_spot], points, edges, _SAME_SPOT * unit)
    points[hidden] = np.nan
    place_beside(points, anchors, edges, _BESIDE * unit)

    if not is_tied.all():
        others = np.flatnonzero(~is_tied)
        drawing = unit * _layout(edges_among(others, count, edges), edges[:0], is_source[others])
        points[is_tied], points[others] = side_by_side([points[is_tied], drawing], 2 * unit)
    return points


def _anchors(
    hidden: Indices, on_one_spot: Indices, points: Floats, edges: Indices, reach: float
) -> list[tuple[int, int]]:
    """Pair each hidden bus with one on its spot that is placed before it: a neighbour if it can."""
    is_short = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1) <= reach
    neighbours = adjacency(len(points), edges[is_short]).tolil().rows
    hidden_by = {int(node): int(other) for other, node in on_one_spot[::-1]}
    waiting = set(hidden.tolist())
    pairs = []

    def follow(placed: deque[int]) -> None:
        while placed:
            anchor = placed.popleft()
            for node in neighbours[anchor]:
                if node in waiting:
                    waiting.remove(node)
                    pairs.append((node, anchor))
                    placed.append(node)

    follow(deque(node for node in range(len(points)) if node not in waiting))
    for node in hidden.tolist():
        if node in waiting:
            waiting.remove(node)
            pairs.append((node, hidden_by[node]))
            follow(deque([node]))
    return pairs
