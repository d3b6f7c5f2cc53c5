"""The power flow of a grid's forecasts, which is the nominal state of its filter view.

An EKF's first update linearises at x0. At a flat start, its error is many times the sigma that it
then claims.
"""

import numpy as np

from gridloop.core.arrays import Complexes
from gridloop.models.grid.equations import AcEquations, Quantity
from gridloop.models.grid.model import GridModel

_MOST_ITERATIONS = 10
_TOLERANCE = 1e-6  # in ln V
_LARGEST_STEP = 3.0  # in ln V; beyond it, the iteration diverges


def nominal_flow(grid: GridModel, flat_start: Complexes) -> Complexes:
    """Return ln V by Newton's method, or `flat_start` if the forecasts have no power flow."""
    network = grid.network
    if not grid.parameters.references:
        return flat_start
    inputs = [each for bus in network.buses for each in _inputs(grid, bus)]
    quantities, wanted = map(np.array, zip(*inputs, strict=True))
    points = np.repeat(np.arange(len(network.buses)), 2)
    equations = AcEquations(network, network.normally_closed, quantities, points)
    logarithms = flat_start.copy()
    for _ in range(_MOST_ITERATIONS):
        point = equations.at(logarithms)
        # Least squares leave the buses that no slack supplies where they are.
        step = np.linalg.lstsq(equations.dense_jacobian(point), wanted - point.values, rcond=None)[
            0
        ]
        largest = np.abs(step).max()
        if largest > _LARGEST_STEP:
            break
        logarithms += step.view(complex)
        if largest < _TOLERANCE:
            return logarithms
    return flat_start


def _inputs(grid: GridModel, bus: str) -> list[tuple[Quantity, float]]:
    """Return the two quantities that a power flow is given at a bus, with their values."""
    data = grid.parameters
    if bus in data.references:
        # The model has no set point for a slack, so it gets that of the other generators.
        setpoints = [known.vm for known in data.generation_forecasts.values() if known.vm] or [1.0]
        return [(Quantity.VM, float(np.mean(setpoints))), (Quantity.VA, data.references[bus])]
    known = data.generation_forecasts.get(bus)
    if known is None or bus in data.forecasts:
        active, reactive = data.forecasts.get(bus, (0.0, 0.0))
        return [(Quantity.P, active), (Quantity.Q, reactive)]
    second = (Quantity.VM, known.vm) if known.vm else (Quantity.Q, known.q or 0.0)
    return [(Quantity.P, known.p), second]
