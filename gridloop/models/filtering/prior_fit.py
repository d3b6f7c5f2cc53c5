"""Weighted least squares with a diagonal prior, which has a solution whatever is measured.

    minimise  |w (z - h(x))|^2 + |(x - mean) / spread|^2

The stacked rows are factorised by QR, since the weights span many orders of magnitude.
"""

from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular

from gridloop.core.arrays import Floats

_MOST_ITERATIONS = 30
_MOST_HALVINGS = 12
_SMALL_STEP = 1e-2  # in sigmas of the solution


class Measured(Protocol):
    """Measurements z, with their equations h(x) and the Jacobian H(x)."""

    z: Floats

    def h(self, x: Floats) -> Floats: ...
    def H(self, x: Floats) -> Floats: ...


def covariance_with_prior(weighted_rows: Floats, spread: Floats) -> Floats:
    """Return (A' A + diag(spread)^-2)^-1, for the weighted Jacobian A."""
    triangle = np.linalg.qr(np.vstack([weighted_rows, np.diag(1 / spread)]), mode="r")
    return _inverse_gain(np.asarray(triangle))


def fit_with_prior(
    measured: Measured, weights: Floats, mean: Floats, spread: Floats, *, start: Floats
) -> tuple[Floats, Floats]:
    """Return the solution and its covariance, by Gauss-Newton steps that never raise the cost."""

    def residuals(state: Floats) -> Floats:
        return np.append(weights * (measured.z - measured.h(state)), (mean - state) / spread)

    state = start
    residual = residuals(state)
    for _ in range(_MOST_ITERATIONS):
        rows = np.vstack([weights[:, None] * measured.H(state), np.diag(1 / spread)])
        # With the residual as a last column, the factor holds Q' times the residual too.
        factor = np.asarray(np.linalg.qr(np.column_stack([rows, residual]), mode="r"))
        triangle = factor[: len(state), :-1]
        in_sigmas = factor[: len(state), -1]
        change = solve_triangular(triangle, in_sigmas)
        for halvings in range(_MOST_HALVINGS):
            trial = state + change / 2**halvings
            trial_residual = residuals(trial)
            if trial_residual @ trial_residual <= residual @ residual:
                state = trial
                residual = trial_residual
                break
        else:
            break
        if np.linalg.norm(in_sigmas) < _SMALL_STEP:
            break
    return state, _inverse_gain(triangle)


def _inverse_gain(triangle: Floats) -> Floats:
    root = solve_triangular(triangle, np.eye(len(triangle)))
    covariance: Floats = root @ root.T
    return covariance
