"""How a balanced grid's voltage magnitudes answer to injected power, by the operator's model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridloop.core.arrays import Floats
from gridloop.models.grid.admittance import Network, NetworkData
from gridloop.models.grid.equations import AcEquations, Quantity


class Sensitivities(NamedTuple):
    """The changes of voltage magnitudes for each change of an injection, all in per unit."""

    buses: list[str]
    """The buses that have a supply, and whose voltage no generator holds."""
    matrix: Floats
    """S, shape (buses, injections)."""


def voltage_sensitivities(
    data: NetworkData, injections: Sequence[tuple[str, Quantity]]
) -> Sensitivities:
    """Return S = d|V| / du for injections u, each of which is the P or the Q at a bus.

    S is a part of the inverse of the power flow's Jacobian J, at a flat start and with each branch
    in its normal status:

        [dP; dQ] = J [d angle; d|V|]

    A slack keeps its angle and its magnitude, and a generator with a set point its magnitude.
    """
    network = Network(data)
    closed = network.normally_closed
    angles = {network.bus_index[bus]: angle for bus, angle in data.references.items()}
    slacks = np.array(list(angles), dtype=np.intp)
    angle_is_free = network.joined_to(slacks, closed)
    angle_is_free[slacks] = False
    held = [bus for bus, forecast in data.generation_forecasts.items() if forecast.vm is not None]
    magnitude_is_free = angle_is_free & ~np.isin(network.buses, held)

    # The rows are each bus's Q and P in turn, to match the columns ln |V| and angle.
    bus_count = len(network.buses)
    quantities = np.tile([Quantity.Q, Quantity.P], bus_count)
    equations = AcEquations(network, closed, quantities, np.repeat(np.arange(bus_count), 2))
    jacobian = equations.jacobian(equations.at(network.unloaded(closed, angles)))
    free = np.flatnonzero(np.column_stack([magnitude_is_free, angle_is_free]))

    powers = np.zeros((2 * bus_count, len(injections)))
    for column, (bus, quantity) in enumerate(injections):
        powers[2 * network.bus_index[bus] + (quantity == Quantity.P), column] = 1.0
    changes = np.zeros_like(powers)
    changes[free] = splu(sparse.csc_matrix(jacobian[free][:, free])).solve(powers[free])
    buses = network.names(np.flatnonzero(magnitude_is_free))
    return Sensitivities(buses, changes[::2][magnitude_is_free])
