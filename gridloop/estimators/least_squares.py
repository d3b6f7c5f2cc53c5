"""Weighted least squares by orthogonal factorisation, and the chi-square test."""

from functools import cache

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtri

from gridloop.core.arrays import Floats

SMALLEST_SIGMA = 1e-6
"""Bounds the weight of a channel that is stated to be exact."""


def gauss_newton_step(jacobian: Floats, residual: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """The step that minimises |(residual - jacobian step) / sigma|, and R of the weighted Jacobian's QR.

    The gain matrix R'R is never formed, since that would square the condition number.
    """
    orthogonal, triangular = np.linalg.qr(jacobian / sigma[:, None])
    return solve_triangular(triangular, orthogonal.T @ (residual / sigma), check_finite=False), triangular


def propagated_sigma(triangular: Floats, sensitivity: Floats) -> Floats:
    """The standard deviations of `sensitivity @ x`, where x has the covariance (R'R)^-1."""
    whitened = solve_triangular(triangular, sensitivity.T, trans="T", check_finite=False)
    sigma: Floats = np.linalg.norm(whitened, axis=0)
    return sigma


@cache
def chi_square_limit(freedom: int, alpha: float) -> float:
    """What a sound sum of squares exceeds with probability alpha. Without redundancy there is no limit."""
    return float(chdtri(freedom, alpha)) if freedom > 0 else np.inf
