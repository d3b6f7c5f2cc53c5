"""Weighted least squares by orthogonal factorisation."""

import numpy as np
from scipy.linalg import solve_triangular

from gridloop.core.arrays import Floats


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
