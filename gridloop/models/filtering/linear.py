"""A `LinearModel` in the form that a textbook filter needs.

The unknown inputs u join the state, and make a random walk:

    d/dt (x, u) = [[A, B], [0, 0]] (x, u) + (d, 0) + w
"""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from gridloop.core.arrays import Floats
from gridloop.core.frames import Frame
from gridloop.core.signals import SMALLEST_SIGMA
from gridloop.models.filtering.snapshot import snapshot_sigmas
from gridloop.models.filtering.step import FilterStep
from gridloop.models.filtering.view import FilterView
from gridloop.models.linear import DiscreteDynamics, Dynamics, LinearModel

_SAME_STEP = 1e-10  # s; less than a tick


class LinearView(FilterView):
    """The model's states, and then `input.1` and so on, whose typical step is 1."""

    model: LinearModel
    default_drift = 1.0  # about one typical step in a second

    def __init__(self, model: LinearModel, *, drift: float | None, snapshot: bool) -> None:
        self._input_count = count = model.inputs.shape[1]
        super().__init__(model, drift=drift, snapshot=snapshot)
        own = model.dynamics
        self._dynamics = Dynamics(
            matrix=np.pad(np.hstack([own.matrix, model.inputs]), ((0, count), (0, 0))),
            drift=np.pad(own.drift, (0, count)),
            noise=np.append(own.noise, np.full(count, self.drift**2)),
        )
        self._last_discretised = 0.0, self._dynamics.discretised(0.0)

    @property
    def P0(self) -> Floats:
        # The small term keeps it positive definite where the start is known exactly.
        own = self.model.initial_covariance + SMALLEST_SIGMA**2 * np.eye(len(self.model.states))
        covariance: Floats = block_diag(own, np.eye(self._input_count))
        return covariance

    def discretised(self, dt: float) -> DiscreteDynamics:
        """Return the exact step of `dt` seconds. The last is kept, since most steps are alike."""
        if abs(dt - self._last_discretised[0]) > _SAME_STEP:
            self._last_discretised = dt, self._dynamics.discretised(dt)
        return self._last_discretised[1]

    def padded(self, matrix: Floats) -> Floats:
        """Return a matrix on the model's states with a column of zeros for each input."""
        return np.pad(matrix, ((0, 0), (0, self._input_count)))

    def _step(self, frame: Frame, previous: Any) -> "LinearStep":
        return LinearStep(self, frame, previous)

    def _needing_memory(self) -> set[str]:
        model = self.model
        sigmas = snapshot_sigmas(model.matrix, np.ones(len(model.matrix)), model.output_matrix)
        return {name for name, sigma in zip(model.outputs, sigmas, strict=True) if np.isnan(sigma)}

    def _prior(self) -> tuple[list[str], Floats, Floats]:
        inputs = [f"input.{index + 1}" for index in range(self._input_count)]
        nominal = np.pad(self.model.initial_state(), (0, len(inputs)))
        return [*self.model.states, *inputs], nominal, np.sqrt(np.diag(self.P0))


class LinearStep(FilterStep):
    """One frame of a linear model. Nothing is linearised, so it starts from x0 and P0."""

    _view: LinearView

    def _fit_start(self) -> tuple[Floats, Floats]:
        return self._view.x0, self._view.P0

    def _measure(self, state: Floats) -> Floats:
        return self._jacobian(state) @ state

    def _jacobian(self, state: Floats) -> Floats:
        return self._view.padded(self._view.model.matrix[self._channels])

    def _evaluate(self, state: Floats) -> Floats:
        return self._output_jacobian(state) @ state

    def _output_jacobian(self, state: Floats) -> Floats:
        return self._view.padded(self._view.model.output_matrix)

    def _motion(self, state: Floats) -> DiscreteDynamics:
        return self._view.discretised(self.dt)
