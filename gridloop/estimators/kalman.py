"""The Kalman filter's update, in the form that suits many independent measurements."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from gridloop.core.arrays import Floats


def information_update(
    covariance: Floats, design: Floats, innovation: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    """The change of the state and its new covariance, (P^-1 + H' R^-1 H)^-1, for a diagonal R.

    It inverts matrices of the state's size only, and its result is positive definite by construction.
    """
    identity = np.eye(len(covariance))
    weighted = design.T / variance
    information = (
        cho_solve(cho_factor(covariance, check_finite=False), identity, check_finite=False) + weighted @ design
    )
    updated = cho_solve(cho_factor(information, check_finite=False), identity, check_finite=False)
    return updated @ (weighted @ innovation), (updated + updated.T) / 2
