"""The weighted least-squares fit of an AC grid to one frame, by Gauss-Newton steps that reuse the gain matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from gridloop.core.arrays import Complexes, Floats, Mask, wrap_angle
from gridloop.estimators.gain import DenseGain, SparseGain
from gridloop.estimators.residuals import normaliser
from gridloop.models.ac import DENSE_BUSES, AcEquations, Point
from gridloop.models.grid import GridModel

_SLOW = 0.2**2  # of the last step's decrease in cost: beyond it the kept gain is too far from the true one
_SETTLED = 1e-3  # a step that lowers the cost by less has left the residuals as they are
_LONGEST_STEP = 0.5


class Linearisation:
    """The gain at one state, and the accuracies that follow from it."""

    def __init__(self, equations: AcEquations, point: Point, scale: Floats, tested: Mask) -> None:
        self._scale, self._tested, self._sizes = scale, tested, np.abs(point.voltages)
        self.gain: DenseGain | SparseGain
        if len(self._sizes) <= DENSE_BUSES:
            self.gain = DenseGain(equations.dense_jacobian(point) * scale[:, None])
        else:
            whitened: sparse.csr_array = equations.jacobian(point)
            whitened.data *= np.repeat(scale, np.diff(whitened.indptr))
            self.gain = SparseGain(whitened)

    @cached_property
    def sigma(self) -> Floats:
        """Of each bus's magnitude and angle."""
        sigma = np.sqrt(self.gain.diagonals[0])
        sigma[::2] *= self._sizes
        return sigma

    @cached_property
    def screen(self) -> Floats:
        """Normalises the residuals of later frames, except where a slight change of state would matter."""
        return self._scale * normaliser(self.gain.diagonals[1], self._tested, least=1e-3)

    def normalised(self, residual: Floats) -> Floats:
        return residual * self._scale * normaliser(self.gain.diagonals[1], self._tested)


@dataclass(slots=True)
class Solution:
    state: Complexes
    residual: Floats
    cost: float
    iterations: int
    converged: bool
    near: tuple[Complexes, Point]
    """The last state at which the equations were evaluated, for the next fit to start from."""


class AcProblem:
    """One topology and one set of readings. The gradient is always exact, so a kept gain changes no solution.

    Zero injections have bounded weights, and their targets move against what is left of them until nothing is.
    """

    def __init__(self, model: GridModel, closed: Mask, present: Mask) -> None:
        self._meters = meters = model.meters
        self.equations = model.equations(closed)
        self.used = meters.used(present, closed)
        found = meters.observability(self.used, closed)
        self.dark = model.network.names(np.flatnonzero(found.undetermined))
        self.critical = int(found.critical[: len(present)].sum())
        self.freedom = int(self.used.sum()) - self.equations.shape[1]
        self._tested = self.used & ~found.critical & (np.arange(len(self.used)) < meters.constraints.start)
        self._unused = np.flatnonzero(~self.used)
        self._is_constrained = meters.constraints.stop > meters.constraints.start
        self._sigma: Floats | None = None
        self.linearisation: Linearisation | None = None

    def linearise(self, point: Point) -> Linearisation:
        self.linearisation = Linearisation(self.equations, point, np.sqrt(self._weights), self._tested)
        return self.linearisation

    def solve(
        self, readings: Floats, sigma: Floats, state: Complexes, point: Point, tolerance: float, most: int
    ) -> Solution:
        """From `state`, whose `point` is given. Raises `LinAlgError` if the gain cannot be factorised."""
        if sigma is not self._sigma:
            self._sigma, self._weights = sigma, self.used / sigma**2
        targets, angles, constraints = readings.copy(), self._meters.angles, self._meters.constraints
        targets[self._unused] = 0.0
        kept, last, size = self.linearisation, np.inf, 0.0
        for iteration in range(1, most + 1):
            residual = targets - point.values
            if len(angles):
                residual[angles] = wrap_angle(residual[angles])
            weighted = residual * self._weights
            cost = weighted.dot(residual)
            gradient = self.equations.gradient(point, weighted)
            step = kept.gain.solve(gradient) if kept and size < 0.1 else None
            if step is None or (decrease := step.dot(gradient)) > max(_SLOW * last, _SETTLED):
                kept = self.linearise(point)
                step = kept.gain.solve(gradient)
                decrease = step.dot(gradient)
            size, last = np.abs(step).max(), decrease
            near, state = (
                (state, point),
                state + (step if size < _LONGEST_STEP else step * _LONGEST_STEP / size).view(complex),
            )
            if (converged := size < tolerance and decrease < _SETTLED) or iteration == most:
                break
            point = self.equations.at(state)
            if self._is_constrained and size < 0.01:
                targets[constraints] -= point.values[constraints]
        return Solution(state, residual, cost, iteration, converged, near)
