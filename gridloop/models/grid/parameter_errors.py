"""The errors of a balanced grid's uncertain parameters, and how they change its currents.

A parameter with the stated value p and the relative tolerance sigma has the true value

    p exp(sigma t)

so that its error t has the standard deviation 1, and no error changes its sign.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridloop.core.arrays import Complexes, Floats, Indices, Mask
from gridloop.core.errors import dotted
from gridloop.models.grid.admittance import BRANCH_PARAMETERS, Network

_WILD = 7.0  # a factor of about 1000; a diverging estimate goes no further, and stays finite
_STEP = 1e-5  # relative; central differences are then exact to about 1e-10


class CurrentTerms(NamedTuple):
    """The k entries of dI/dt. Each is a sum of two admittances times two buses' voltages."""

    points: Indices
    """The row of each entry, which is one of the network's points, shape (k,)."""
    columns: Indices
    """Its error, shape (k,)."""
    admittances: Complexes
    """Shape (k, 2)."""
    buses: Indices
    """Shape (k, 2)."""


class ParameterErrors:
    """The p parameters of a network's branches and shunts that have a tolerance and are not zero.

    Those of the branches come first. Other paths in `tolerances` are not looked at.
    """

    def __init__(self, network: Network, tolerances: Mapping[str, float]) -> None:
        self._network = network
        branch_paths = [
            dotted(("branches", branch, name))
            for branch in network.branches
            for name in BRANCH_PARAMETERS
        ]
        shunt_paths = [dotted(("shunts", bus, part)) for bus in network.buses for part in (0, 1)]
        paths = branch_paths + shunt_paths
        self._stated = np.concatenate([network.branch_values.ravel(), network.shunt_values.ravel()])
        sigma = np.array([tolerances.get(path, 0.0) for path in paths])
        self._uncertain = np.flatnonzero(sigma * self._stated)
        self.paths = [paths[index] for index in self._uncertain]
        """The dotted path of each parameter."""
        self.sigma: Floats = sigma[self._uncertain]
        """The relative tolerance of each, shape (p,)."""

        of_branch = self._uncertain < len(branch_paths)
        branches, self._columns = np.divmod(self._uncertain[of_branch], len(BRANCH_PARAMETERS))
        self.branches: Indices = branches
        """The branch of each of the branches' parameters."""
        shunts = self._uncertain[~of_branch] - len(branch_paths)
        self._shunt_buses, self._shunt_parts = np.divmod(shunts, 2)

    def corrected(self, errors: Floats) -> Network:
        """Return the network whose parameters have these errors t, shape (p,)."""
        values = self._stated.copy()
        values[self._uncertain] *= np.exp(np.clip(self.sigma * errors, -_WILD, _WILD))
        branch_values, shunt_values = np.split(values, [self._network.branch_values.size])
        return self._network.with_parameters(
            branch_values.reshape(-1, len(BRANCH_PARAMETERS)), shunt_values.reshape(-1, 2)
        )

    def two_port_slopes(self, network: Network, closed: Mask) -> Complexes:
        """Return the derivative of its branch's two-port matrix by each of the branches' errors.

        `network` is the corrected one, at which they are taken. The shape is (len(branches), 2, 2).
        """
        slopes = np.zeros((len(self.branches), 2, 2), dtype=complex)
        for column in np.unique(self._columns):
            chosen = np.flatnonzero(self._columns == column)
            for step in (_STEP, -_STEP):
                values = network.branch_values.copy()
                values[:, column] *= 1 + step
                two_ports = network.with_parameters(values, network.shunt_values).two_ports(closed)
                slopes[chosen] += two_ports[self.branches[chosen]] / (2 * step)
        slopes *= self.sigma[: len(slopes), None, None]
        return slopes

    def current_terms(self, network: Network, closed: Mask) -> CurrentTerms:
        """Return the entries of dI/dt as functions of the voltages, at the corrected `network`."""
        bus_count = len(network.buses)
        branch_errors = len(self.branches)
        buses = network.ends[self.branches]
        by_end = self.two_port_slopes(network, closed).reshape(-1, 2)
        end_buses = np.repeat(buses, 2, axis=0)
        end_points = bus_count + 2 * self.branches[:, None] + np.arange(2)
        end_columns = np.repeat(np.arange(branch_errors), 2)

        shunts = network.shunt_values[self._shunt_buses, self._shunt_parts] * 1j**self._shunt_parts
        by_shunt = np.outer(self.sigma[branch_errors:] * shunts, [1, 0])
        shunt_buses = np.repeat(self._shunt_buses[:, None], 2, axis=1)
        shunt_columns = np.arange(branch_errors, len(self.paths))

        # A branch's current is part of its bus's injection too.
        return CurrentTerms(
            points=np.concatenate([end_points.ravel(), buses.ravel(), self._shunt_buses]),
            columns=np.concatenate([end_columns, end_columns, shunt_columns]),
            admittances=np.concatenate([by_end, by_end, by_shunt]),
            buses=np.concatenate([end_buses, end_buses, shunt_buses]),
        )

    def current_slopes(
        self, network: Network, closed: Mask, voltages: Complexes
    ) -> sparse.csr_array:
        """Return dI/dt for the current at each of the network's points, shape (points, p).

        `network` is the corrected one, and `voltages` are its complex bus voltages.
        """
        terms = self.current_terms(network, closed)
        entries = (terms.admittances * voltages[terms.buses]).sum(axis=1)
        shape = len(network.point_buses), len(self.paths)
        return sparse.csr_array((entries, (terms.points, terms.columns)), shape=shape)
