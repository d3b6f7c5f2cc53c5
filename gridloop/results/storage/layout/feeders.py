"""Draws a radial feeder as a single-line diagram: a level trunk, with its laterals beside it.

Each node stands in the column of its distance from the source. A node's longest lateral continues
in its row, and the others take the nearest free rows above or below. So no two edges cross, which
a layout by forces cannot promise.
"""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from gridloop.core.arrays import Floats, Indices
from gridloop.results.storage.layout.geometry import ASPECT, adjacency, grazes

_WIDEST_ROWS = 2.5  # the distance of two rows, in that of two columns
_UPPER_ROWS = (1, 0.75, 0.6)  # distances to try for the rows above the trunk
_NEAR = 0.08  # rows
_TIES_CHECKED = 50
_STUB = 0.4  # of the way to the next row
_ARCH = 0.35  # rows; below 1, so that the nodes of a column keep their order


def feeder_layout(count: int, edges: Indices, ties: Indices, source: int) -> Floats:
    """Return the positions of a tree, with its source at the left. `ties` are open edges."""
    order, parents = breadth_first_order(adjacency(count, edges), source)
    children: list[list[int]] = [[] for _ in range(count)]
    for node in order[1:]:
        children[parents[node]].append(node)

    # The lowest and the highest row of a node's subtree in each of its columns, from its own row.
    outlines: dict[int, Floats] = {}
    offsets = np.zeros(count)  # a node's row less its parent's
    for node in order[::-1]:
        longest_first = sorted(children[node], key=lambda child: -len(outlines[child]))
        outline = outlines.pop(longest_first[0]) if longest_first else np.zeros((0, 2))
        for child in longest_first[1:]:
            offsets[child] = _attach(outlines.pop(child), outline)
        outlines[node] = np.vstack([[0.0, 0.0], outline])

    points = np.zeros((count, 2))
    for node in order[1:]:
        points[node] = points[parents[node]] + (1, offsets[node])
    points[:, 1] += _arches(points, ties)
    # On even rows, a tie that crosses the trunk often runs right through one of its buses.
    choices = [points * np.where(points[:, 1:] > 0, [1, share], 1) for share in _UPPER_ROWS]
    points = min(choices, key=lambda choice: grazes(choice, ties[:_TIES_CHECKED], _NEAR))
    # A lateral of one bus is a stub. In the next row, it would seem to continue another lateral.
    stubs = [node for node in order[1:] if not children[node] and abs(offsets[node]) == 1]
    width, height = np.ptp(points, axis=0)
    points[stubs] += (1 - _STUB) * (points[parents[stubs]] - points[stubs])
    if height > width:  # many short laterals, which then hang down from the source
        points = points[:, ::-1] * [-1, -max(1, height / (ASPECT * width))]
    else:
        points[:, 1] *= np.clip(width / (ASPECT * max(height, 1)), 1, _WIDEST_ROWS)
    return points


def _arches(points: Floats, ties: Indices) -> Floats:
    """Return how far to lift each node, so that no tie lies hidden along a row."""
    columns, rows = points.T
    lifts = np.zeros(len(points))
    for (first, row), (last, other_row) in points[ties]:
        if row == other_row and first != last:
            along = (columns - first) / (last - first)
            lifts = np.maximum(lifts, 4 * _ARCH * along * (1 - along) * (rows == row))
    return lifts


def _attach(lateral: Floats, outline: Floats) -> float:
    """Return the row of a lateral on the side where it widens the `outline` less, and widen it."""
    beside = outline[: len(lateral)]
    above = (beside[:, 1] - lateral[:, 0]).max() + 1
    below = (beside[:, 0] - lateral[:, 1]).min() - 1
    cost_above = (above, outline[:, 1].max())
    cost_below = (-below, -outline[:, 0].min())
    if cost_above < cost_below:
        beside[:, 1] = lateral[:, 1] + above
        return float(above)
    beside[:, 0] = lateral[:, 0] + below
    return float(below)
