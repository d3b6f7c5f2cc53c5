"""The quadratic programme that `VoltageControl` solves in each step."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from gridloop.core.arrays import Floats

_TOLERANCE = 1e-9
_ITERATIONS_PER_CONSTRAINT = 30


class Bounds(NamedTuple):
    """The least and the greatest value of each entry of a vector."""

    low: Floats
    high: Floats

    def excess(self, values: Floats) -> Floats:
        """Return how far each value lies outside its bounds, or 0."""
        excess: Floats = np.abs(values - np.clip(values, self.low, self.high))
        return excess


def least_move(matrix: Floats, wanted: Bounds, box: Bounds, costs: Floats) -> Floats:
    """Return the cheapest x in the box that brings A x within the wanted bounds, or nearest.

        minimise    sum of (c_j x_j)^2 + sum of e_i^2
        subject to  wanted.low <= A x + e <= wanted.high,   box.low <= x <= box.high

    A is `matrix` and c is `costs`. The box contains 0. The slack e makes the problem always
    solvable, and stays small if the costs are far below the entries of A. Few rows matter, so a
    row joins the problem only once a solution has violated it.
    """
    scaled = matrix / costs
    count = len(costs)
    move = np.zeros(count)
    is_included = np.zeros(len(matrix), dtype=bool)
    while (is_violated := (wanted.excess(matrix @ move) > _TOLERANCE) & ~is_included).any():
        is_included |= is_violated
        slacks = np.eye(is_included.sum())
        rows = np.block(
            [[scaled[is_included], slacks], [np.eye(count), np.zeros((count, len(slacks)))]]
        )
        low = np.concatenate([wanted.low[is_included], costs * box.low])
        high = np.concatenate([wanted.high[is_included], costs * box.high])
        solution = _least_norm(np.vstack([rows, -rows]), np.concatenate([low, -high]))
        move = np.clip(solution[:count] / costs, box.low, box.high)
    return move


def _least_norm(rows: Floats, limits: Floats) -> Floats:
    """Return the shortest y with G y >= h, by way of its dual, a non-negative least squares fit.

    With E = [G'; h'] and f = (0, ..., 0, 1), let w >= 0 minimise the length of r = E w - f. Then
    y = -r[:-1] / r[-1].
    """
    dual = np.vstack([rows.T, limits])
    dual /= np.linalg.norm(dual, axis=0)
    goal = np.zeros(len(dual))
    goal[-1] = 1.0
    weights, _ = nnls(dual, goal, maxiter=_ITERATIONS_PER_CONSTRAINT * len(limits))
    residual = dual @ weights - goal
    shortest: Floats = -residual[:-1] / residual[-1]
    return shortest
