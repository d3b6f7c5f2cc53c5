"""Draws a connected graph so that distances in the plane are like those along its edges.

With the length d of the shortest path between two nodes, the positions p minimise the stress

    sum over pairs of (|p_i - p_j| - d_ij)^2 / d_ij^2

networkx does that by the method of Kamada and Kawai. Its time grows too fast for large graphs, for
which the sum is limited to near pairs and to pairs with one of a few pivot nodes.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from gridloop.core.arrays import Floats, Indices
from gridloop.results.storage.layout.geometry import (
    adjacency,
    crossings,
    edges_among,
    grazes,
    lying_wide,
    place_beside,
    spread,
)

_MOST_FOR_NETWORKX = 150  # nodes
_NODES_OF_ALL_STARTS = 200  # a small graph is tried from several starts
_MOST_STARTS = 8
_PIVOTS = 120
_PAIRS_OF_ALL_STEPS = 6e7  # which bounds the time of a large graph
_STEPS = (25, 200)
_LONGEST_EDGE = 10.0
_LEAF_DISTANCE = 0.7
_LEAST_DISTANCE = 0.5
_GRAZING_DISTANCE = 0.15


def mesh_layout(count: int, edges: Indices) -> Floats:
    """Return the positions of a connected graph that has a loop. Leaves stay close."""
    degrees = np.bincount(edges.ravel(), minlength=count)
    core = np.flatnonzero(degrees > 1)
    core_edges = edges_among(core, count, edges)
    # A node with many neighbours needs room for them, so its edges are longer.
    end_degrees = degrees[core][core_edges]
    points = np.full((count, 2), np.nan)
    if len(core) <= _MOST_FOR_NETWORKX:
        graph = adjacency(len(core), core_edges, np.sqrt(end_degrees.sum(axis=1) / 6))
        points[core] = lying_wide(_kamada_kawai(graph, core_edges))
    else:
        # Still longer edges between such nodes set the regions of a large grid apart.
        lengths = np.minimum((end_degrees.prod(axis=1) / 5) ** 0.7, _LONGEST_EDGE)
        graph = adjacency(len(core), core_edges, lengths)
        points[core] = spread(lying_wide(_sparse_stress(graph)), 1.5 * _LEAST_DISTANCE)
    both_ways = np.vstack([edges, edges[:, ::-1]])
    place_beside(points, both_ways[degrees[both_ways[:, 0]] == 1].tolist(), edges, _LEAF_DISTANCE)
    return spread(points, _LEAST_DISTANCE)


def _kamada_kawai(graph: sparse.csr_matrix, edges: Indices) -> Floats:
    """Return the clearest of networkx's layouts from a few starts."""
    import networkx as nx  # slow to import

    count = graph.shape[0]
    distances = dijkstra(graph)
    by_pair = {node: dict(enumerate(row)) for node, row in enumerate(distances.tolist())}
    scaled = _classical_scaling(distances, np.arange(count))
    random = np.random.default_rng(0)
    best, fewest = scaled, np.inf
    for attempt in range(min(_MOST_STARTS, _NODES_OF_ALL_STARTS // count)):
        start = scaled + random.normal(size=(count, 2)) * (0.01 + 0.4 * attempt)
        found = nx.kamada_kawai_layout(nx.empty_graph(count), by_pair, dict(enumerate(start)))
        points = np.array(list(found.values()))
        drawn = np.linalg.norm(points[:, None] - points, axis=2)
        points *= distances.sum() / drawn.sum()  # networkx scales it to 1
        flaws = crossings(points, edges) + grazes(points, edges, _GRAZING_DISTANCE)
        if flaws < fewest:
            best, fewest = points, flaws
        if not flaws:
            break
    return best


def _classical_scaling(distances: Floats, pivots: Indices) -> Floats:
    """Return a first drawing from the distances to the pivots, shape (nodes, pivots)."""
    squares = distances**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    values, vectors = np.linalg.eigh(centred.T @ centred)
    points = centred @ vectors[:, -2:] / (values[-2:].clip(0) + 1e-9) ** 0.25
    points *= np.where(points[np.abs(points).argmax(axis=0), [0, 1]] < 0, -1, 1)
    drawn = np.linalg.norm(points[:, None] - points[pivots], axis=2)
    scaled: Floats = points * distances.sum() / drawn.sum()
    return scaled


def _sparse_stress(graph: sparse.csr_matrix) -> Floats:
    """Minimise the stress of the near pairs and the pivots, by majorisation.

    Each step moves every node i to the weighted mean of where its partners j want it:

        p_i = sum of w_ij (p_j + d_ij (p_i - p_j) / |p_i - p_j|) / sum of w_ij

    A pivot's weight counts the nodes that are nearest to it, since it stands for them.
    """
    count = graph.shape[0]
    pivots, to_pivots = _pivots(graph)
    start = _classical_scaling(to_pivots, pivots)
    start += np.random.default_rng(0).normal(size=start.shape) * 0.05
    points = (start[:, 0] + 1j * start[:, 1]).astype(np.complex64)

    near = _near_pairs(graph)
    near_weights = near.data**-2.0
    shares = np.bincount(to_pivots.argmin(axis=1), minlength=len(pivots))
    far = to_pivots.astype(np.float32)
    far_weights = (shares * np.minimum(far / far.mean(), 1) / far.clip(1) ** 2).astype(np.float32)
    totals = np.bincount(near.row, near_weights, count) + far_weights.sum(axis=1)
    far_pulls = far_weights * far
    for _ in range(int(np.clip(_PAIRS_OF_ALL_STEPS / (far.size + 4 * near.nnz), *_STEPS))):
        gaps = points[:, None] - points[pivots]
        sums = far_weights @ points[pivots] + (gaps * (far_pulls / (np.abs(gaps) + 1e-6))).sum(1)
        gaps = points[near.row] - points[near.col]
        wanted = near_weights * (points[near.col] + near.data * gaps / (np.abs(gaps) + 1e-6))
        sums += np.bincount(near.row, wanted.real, count)
        sums += np.bincount(near.row, wanted.imag, count) * 1j
        points = (sums / totals).astype(np.complex64)
    return np.column_stack([points.real, points.imag]).astype(float)


def _pivots(graph: sparse.csr_matrix) -> tuple[Indices, Floats]:
    """Return nodes that are far from each other, and all nodes' distances to them."""
    pivots = [0]
    rows = [dijkstra(graph, indices=0)]
    nearest = rows[0]
    while len(pivots) < _PIVOTS:
        pivots.append(int(nearest.argmax()))
        rows.append(dijkstra(graph, indices=pivots[-1]))
        nearest = np.minimum(nearest, rows[-1])
    return np.array(pivots), np.column_stack(rows)


def _near_pairs(graph: sparse.csr_matrix) -> sparse.coo_matrix:
    """Return the distances that are no longer than a few ordinary edges."""
    count = graph.shape[0]
    limit = 3.5 * np.median(graph.data)
    blocks = []
    for nodes in np.array_split(np.arange(count), count // 256 + 1):
        distances = dijkstra(graph, indices=nodes, limit=limit)
        distances[np.isinf(distances)] = 0
        blocks.append(sparse.csr_matrix(distances))
    near = sparse.vstack(blocks).tocsr()
    return sparse.coo_matrix(near + graph - graph.multiply(near > 0))  # with the longer edges too
