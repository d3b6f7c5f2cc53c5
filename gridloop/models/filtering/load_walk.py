"""The process noise of a grid's voltages, if its injections make a random walk.

Voltages do not wander one by one: a load that changes moves all of them. With u as the inputs of a
power flow and J = du/dx, a walk of u with the diagonal covariance W gives the voltages

    Q = (J' W^-1 J)^-1

u is each bus's P and Q, or its P and |V| if it holds its voltage, or its |V| and angle if it is a
slack. A wide limit on each state's own walk is added, so that Q exists where J is singular.
"""

import numpy as np

from gridloop.core.arrays import Complexes, Floats, Indices, Mask
from gridloop.models.filtering.prior_fit import covariance_with_prior
from gridloop.models.grid.equations import AcEquations, Quantity
from gridloop.models.grid.model import GridModel

# Each of these is for injections that change by their own size.
_SETPOINT = 0.2  # pu and rad; wide, since a regulator has droop, limits and a moving set point
_WIDEST = 10.0  # pu and rad
_LEAST_SHARE = 0.1  # of the mean injection; a smaller injection counts as this large
_LEAST_SIZE = 1e-4  # pu


class LoadWalk:
    """The walk of one grid. `is_state` marks the states among each bus's |V| and angle."""

    def __init__(self, grid: GridModel, is_state: Mask) -> None:
        self._network = grid.network
        self._is_state = is_state
        data = grid.parameters
        buses = grid.network.buses
        holding = [bus for bus, known in data.generation_forecasts.items() if known.vm is not None]
        is_slack = np.isin(buses, list(data.references))
        holds_voltage = np.isin(buses, holding) | is_slack
        # Whether each bus's |V| and angle are inputs, in place of its Q and its P.
        self._is_held = np.column_stack([holds_voltage, is_slack])
        self._equations: tuple[bytes, AcEquations] | None = None

    def at(
        self, logarithms: Complexes, closed: Mask, energised: Mask, buses: Indices
    ) -> tuple[Floats, Floats]:
        """Return two matrices, for the voltages exp(`logarithms`).

        The first is Q, if each injection's sigma is its own size. The second has the change of the
        states for 1 pu of Q and of P at each of `buses`, shape (n, 2 buses).
        """
        equations = self._injections(closed)
        point = equations.at(logarithms)
        slopes = equations.dense_jacobian(point)
        slopes[:, ::2] /= np.abs(point.voltages)  # from ln |V| to |V|

        sizes = np.abs(point.values)
        least = max(_LEAST_SHARE * sizes[np.repeat(energised, 2)].mean(), _LEAST_SIZE)
        sizes = np.maximum(sizes, least)
        rows = slopes / sizes[:, None]
        is_held = (self._is_held | ~energised[:, None]).ravel()
        rows[is_held] = np.eye(len(rows))[is_held] / _SETPOINT
        widest = np.full(self._is_state.sum(), _WIDEST)
        rows = rows[:, self._is_state]
        covariance = covariance_with_prior(rows, widest)
        chosen = (2 * buses[:, None] + np.arange(2)).ravel()
        return covariance, covariance @ rows[chosen].T * ~is_held[chosen] / sizes[chosen]

    def _injections(self, closed: Mask) -> AcEquations:
        """Return the equations of each bus's Q and P in turn."""
        if self._equations is None or self._equations[0] != closed.tobytes():
            count = len(self._network.buses)
            quantities = np.tile([Quantity.Q, Quantity.P], count)
            points = np.repeat(np.arange(count), 2)
            equations = AcEquations(self._network, closed, quantities, points)
            self._equations = closed.tobytes(), equations
        return self._equations[1]
