"""A balanced AC network of pi sections, and its admittances."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import model_validator
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gridloop.core.arrays import Complexes, Indices, Mask
from gridloop.core.errors import OptionError
from gridloop.core.options import Options, Positive


class Branch(Options):
    """In per unit, with the total charging `b` and an ideal transformer of `tap`:1 at the `from` end."""

    from_bus: str
    to_bus: str
    r: float
    x: float
    b: float = 0.0
    tap: Positive = 1.0


class NetworkData(Options):
    buses: list[str]
    branches: dict[str, Branch]

    @model_validator(mode="after")
    def _is_a_network(self) -> Self:
        buses = set(self.buses)
        for name, branch in self.branches.items():
            if not {branch.from_bus, branch.to_bus} <= buses or branch.r == branch.x == 0:
                raise OptionError(("branches", name), "needs two known buses and an impedance")
        return self


class Network:
    def __init__(self, data: NetworkData) -> None:
        self.buses = data.buses
        self.branches = list(data.branches)
        self.bus_index = {bus: index for index, bus in enumerate(self.buses)}
        own = list(data.branches.values())
        self.ends: Indices = np.array([[self.bus_index[b.from_bus], self.bus_index[b.to_bus]] for b in own])
        series = 1 / np.array([complex(branch.r, branch.x) for branch in own])
        shunted, tap = series + 0.5j * np.array([b.b for b in own]), np.array([b.tap for b in own])
        self._two_ports = np.array([[shunted / tap**2, -series / tap], [-series / tap, shunted]]).transpose(2, 0, 1)

    def currents(self, voltages: Complexes, closed: Mask) -> Complexes:
        """Into each branch at its two ends."""
        currents: Complexes = (self._two_ports @ voltages[self.ends][:, :, None])[:, :, 0] * closed[:, None]
        return currents

    def current_matrix(self, closed: Mask) -> sparse.csr_array:
        """From the bus voltages to `currents`, flattened: row 2 b is branch b's `from` end, 2 b + 1 its `to` end."""
        count = len(self.branches)
        rows, columns = np.repeat(np.arange(2 * count), 2), np.repeat(self.ends, 2, axis=0).ravel()
        entries = (self._two_ports * closed[:, None, None]).ravel()
        return sparse.csr_array((entries, (rows, columns)), shape=(2 * count, len(self.buses)))

    def admittance(self, closed: Mask) -> sparse.csr_array:
        """The bus admittance matrix of the branches alone."""
        return self._incidence @ self.current_matrix(closed)

    def islands(self, joining: Mask) -> Indices:
        """For each bus, the number of its island when only these branches join buses."""
        ends, size = self.ends[joining], len(self.buses)
        graph = sparse.csr_matrix((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(size, size))
        labels: Indices = connected_components(graph, directed=False)[1]
        return labels

    def names(self, buses: Sequence[int] | Indices) -> list[str]:
        return [self.buses[index] for index in buses]

    @cached_property
    def _incidence(self) -> sparse.csr_array:
        count = self.ends.size
        return sparse.csr_array((np.ones(count), (self.ends.ravel(), np.arange(count))), shape=(len(self.buses), count))
