"""The positions of a diagram's buses."""

import itertools
import math

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from gridloop.plants import Diagram, DiagramBranch, DiagramBus
from gridloop.results.storage.layout.positions import positioned


def drawn(graph, ties=(), known=None):
    buses = [
        DiagramBus(name=node, **dict(zip("xy", (known or {}).get(node, ()), strict=False)))
        for node in sorted(graph)
    ]
    branches = [
        DiagramBranch(name=f"{one}-{other}", from_bus=one, to_bus=other, normally_open=is_tie)
        for edges, is_tie in ((graph.edges(), False), (ties, True))
        for one, other in edges
    ]
    diagram = positioned(Diagram(buses=buses, branches=branches))
    return np.array([(bus.x, bus.y) for bus in diagram.buses])


def cross(points, first, second):
    def side(edge, node):
        (ax, ay), (bx, by) = points[[edge[1], node]] - points[edge[0]]
        return np.sign(round(ax * by - ay * bx, 9))

    pairs = ((first, second), (second, first))
    return all(side(edge, ends[0]) * side(edge, ends[1]) < 0 for edge, ends in pairs)


@pytest.mark.parametrize("reach", [2, 6, 50])
def test_a_feeder_has_no_crossings_and_ties_do_not_pull_it_together(reach):
    random = np.random.default_rng(reach)
    tree = nx.Graph(
        (node, int(random.integers(max(node - reach, 0), node))) for node in range(1, 50)
    )
    points = drawn(tree)
    assert not any(cross(points, *pair) for pair in itertools.combinations(tree.edges, 2))
    assert pdist(points).min() > 0.01
    assert points[:, 0].max() == 1
    doubled = nx.MultiGraph([*tree.edges, *tree.edges, (3, 3)])
    assert np.array_equal(drawn(doubled), points)
    tied = drawn(tree, ties=random.integers(50, size=(40, 2)).tolist())
    assert not any(cross(tied, *pair) for pair in itertools.combinations(tree.edges, 2))
    assert np.corrcoef(pdist(tied), pdist(points))[0, 1] > 0.95


def test_a_lateral_of_one_bus_is_nearest_to_its_own_bus():
    tree = nx.path_graph(18)
    nx.add_path(tree, [1, *range(18, 22)])
    nx.add_path(tree, [5, *range(22, 30)])
    tree.add_edge(13, 30)
    points = drawn(tree)
    assert np.linalg.norm(points[:30] - points[30], axis=1).argmin() == 13


def test_a_tie_does_not_lie_along_the_trunk():
    heights = drawn(nx.path_graph(8), ties=[(2, 6)])[:, 1]
    assert np.flatnonzero(heights).tolist() == [3, 4, 5]


@pytest.mark.parametrize("rows", [4, 12])  # by networkx, and by the method for large grids
def test_a_lattice_is_drawn_like_one_and_lies_wide_with_its_leaves_close(rows):
    lattice = nx.grid_2d_graph(2 * rows, rows)
    true = np.array(list(lattice))
    graph = nx.convert_node_labels_to_integers(lattice)
    count = len(graph)
    graph.add_edges_from([(rows + 1, count), (rows + 1, count + 1)])
    points = drawn(graph)
    assert np.corrcoef(pdist(points[:count]), pdist(true))[0, 1] > 0.97
    assert points[:, 0].max() == 1 and points[:, 1].max() < 0.7
    usual = np.median([math.dist(*points[list(edge)]) for edge in graph.edges])
    assert math.dist(points[count], points[rows + 1]) < 0.8 * usual
    assert pdist(points).min() > 0.1 * usual
    assert np.array_equal(drawn(graph), points)


def test_the_many_leaves_of_one_bus_do_not_hide_each_other():
    graph = nx.star_graph(200)
    graph.add_edge(1, 2)
    assert pdist(drawn(graph)).min() > 0.02


def test_islands_do_not_overlap():
    graph = nx.disjoint_union_all([nx.cycle_graph(3), nx.path_graph(6), nx.empty_graph(1)])
    points = drawn(graph)
    for one, other in itertools.combinations((points[:3], points[3:9], points[9:]), 2):
        assert ((one.max(0) < other.min(0)) | (other.max(0) < one.min(0))).any()
    assert drawn(nx.empty_graph(1)).tolist() == [[0, 0]]


def test_known_positions_stay_and_the_other_buses_get_places_of_their_own():
    graph = nx.Graph([(0, 1), (1, 2), (2, 3), (3, 4), (3, 5), (5, 6), (0, 7), (8, 9)])
    known = {0: (0, 0), 2: (4, 2), 3: (4, 4), 4: (4, 4), 7: (2, 0)}
    points = drawn(graph, known=known)
    points = (points - points[0]) * 2 / (points[7, 0] - points[0, 0])
    assert points[[1, 2, 3]] == pytest.approx(np.array([(2, 1), (4, 2), (4, 4)]), abs=1e-4)
    assert [math.dist(points[a], points[b]) for a, b in ((3, 4), (3, 5), (5, 6))] == pytest.approx(
        [1, 1, 1], abs=1e-4
    )
    assert pdist(points).min() > 0.5


def test_few_or_equal_positions_give_way_to_the_layout():
    path = nx.path_graph(5)
    for known in ({0: (0, 0), 1: (0, 9)}, dict.fromkeys(path, (3, 3))):
        assert np.array_equal(drawn(path, known=known), drawn(path))
