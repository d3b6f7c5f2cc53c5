"""Measures, turns and tidies drawings of graphs."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import scipy  # which imports scipy.spatial only if it is used
from scipy import sparse

from gridloop.core.arrays import Complexes, Floats, Indices

ASPECT = 1.5
"""The width over the height of the area in which a page draws the diagram."""

_DIRECTIONS = np.exp(2j * np.pi * np.arange(24) / 24)
_MARKS_ALONG_AN_EDGE = np.linspace(0.1, 0.9, 9)[:, None, None]
_MOST_ON_A_RING = 10
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_WEIGHT_OF_ADDED = 6  # for the marks that its edge would have
_SPREADING_STEPS = 30
_MOST_STRETCH = 1.35


def adjacency(count: int, edges: Indices, lengths: Floats | None = None) -> sparse.csr_matrix:
    """Return the symmetric matrix of the edges' lengths, which are 1 by default."""
    values = np.ones(len(edges)) if lengths is None else lengths
    upper = sparse.coo_matrix((values, tuple(edges.T)), shape=(count, count))
    return sparse.csr_matrix(upper + upper.T)


def edges_among(nodes: Indices, count: int, edges: Indices) -> Indices:
    """Return the edges between these of `count` nodes, which are numbered again in their order."""
    numbers = np.full(count, -1)
    numbers[nodes] = np.arange(len(nodes))
    among: Indices = numbers[edges][(numbers[edges] >= 0).all(axis=1)]
    return among


def crossings(points: Floats, edges: Indices) -> int:
    """Return how many pairs of edges cross. It needs memory for all pairs."""
    start, end = _complex(points)[edges].T
    along = (end - start).conj()[:, None]
    # Each edge has the two ends of the other on different sides.
    parts = (along * (start - start[:, None])).imag * (along * (end - start[:, None])).imag < -1e-12
    return int((parts & parts.T).sum()) // 2


def grazes(points: Floats, edges: Indices, distance: float) -> int:
    """Return how often an edge passes a node that is not one of its ends within this distance."""
    nodes = _complex(points)
    start, end = nodes[edges].T
    along = (end - start)[:, None] + 1e-12
    relative = (nodes - start[:, None]) / along
    is_near = np.abs((relative - relative.real.clip(0, 1)) * along) < distance
    return int(is_near.sum()) - 2 * len(edges)


def lying_wide(points: Floats) -> Floats:
    """Turn a drawing so that it is largest in an area of `ASPECT`, with node 0 at the top left.

    A drawing that is still too tall is stretched a little.
    """
    turns = np.exp(1j * np.radians(np.arange(0, 180, 3)))
    turned = (_complex(points) - _complex(points).mean()) * turns[:, None]
    widths, heights = np.ptp(turned.real, axis=1), np.ptp(turned.imag, axis=1)
    # The second term prefers the flatter of two that fit alike, and lays a chain level.
    best = turned[np.argmin((np.maximum(widths, ASPECT * heights) + 0.5 * heights).round(9))]
    stretch = np.clip(ASPECT * np.ptp(best.imag) / np.ptp(best.real), 1, _MOST_STRETCH)
    factors = [-stretch if best[0].real > 0 else stretch, -1 if best[0].imag < 0 else 1]
    result: Floats = _real(best) * factors
    return result


def place_beside(
    points: Floats, pairs: Iterable[tuple[int, int]], edges: Indices, distance: float
) -> None:
    """For each pair (node, anchor), put the node where there is most room around its anchor.

    The other nodes that have a position, which is not NaN, and their edges are in the way.
    """
    start, end = points[edges[:, 0]], points[edges[:, 1]]
    marks = np.vstack([points, (start + _MARKS_ALONG_AN_EDGE * (end - start)).reshape(-1, 2)])
    fixed = scipy.spatial.KDTree(marks[~np.isnan(marks[:, 0])])
    added = np.full((len(points), 2), np.inf, dtype=float).view(complex).ravel()
    counts = Counter[int]()
    for node, anchor in pairs:
        centre = complex(*points[anchor])
        counts[anchor] += 1
        if (count := counts[anchor]) > _MOST_ON_A_RING:  # the rest form a spiral around the ring
            offset = distance * np.sqrt(count / 4) * np.exp(1j * _GOLDEN_ANGLE * count)
            points[node] = (centre + offset).real, (centre + offset).imag
            continue
        options = centre + distance * _DIRECTIONS
        near = _complex(fixed.data[fixed.query_ball_point(points[anchor], 3 * distance)])
        others = added[np.abs(added - centre) < 3 * distance]
        near = np.concatenate([near, others.repeat(_WEIGHT_OF_ADDED)])
        crowding = ((np.abs(options[:, None] - near) / distance + 0.05) ** -4).sum(axis=1)
        added[node] = options[np.argmin(crowding.round(9))]
        points[node] = added[node].real, added[node].imag


def spread(points: Floats, distance: float) -> Floats:
    """Return the positions after pushing apart the nodes that are closer than this distance."""
    points = points.copy()
    for _ in range(_SPREADING_STEPS):
        one, other = (
            scipy.spatial.KDTree(points).query_pairs(0.98 * distance, output_type="ndarray").T
        )
        if not len(one):
            break
        gaps = points[one] - points[other]
        lengths = np.linalg.norm(gaps, axis=1, keepdims=True) + 1e-12
        pushes = 0.4 * gaps / lengths * (distance - lengths)
        np.add.at(points, one, pushes)
        np.add.at(points, other, -pushes)
    return points


def side_by_side(drawings: Sequence[Floats], gap: float) -> list[Floats]:
    """Move the drawings into rows, which together fill an area of about `ASPECT`."""
    sizes = np.array([np.ptp(points, axis=0) + gap for points in drawings])
    widest = max(sizes[:, 0].max(), 1.3 * np.sqrt(ASPECT * sizes.prod(axis=1).sum()))
    moved = []
    left = top = bottom = 0.0
    for points, (width, height) in zip(drawings, sizes, strict=True):
        if left + width > widest:
            left, top = 0.0, bottom
        moved.append(points + np.array([left - points[:, 0].min(), top - points[:, 1].max()]))
        left += width
        bottom = min(bottom, top - height)
    return moved


def _complex(points: Floats) -> Complexes:
    return points[:, 0] + 1j * points[:, 1]


def _real(points: Complexes) -> Floats:
    return np.column_stack([points.real, points.imag])
