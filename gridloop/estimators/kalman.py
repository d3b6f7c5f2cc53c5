"""The Kalman filter's update, for many independent measurements and for one."""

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


def scalar_update(
    mean: Floats, covariance: Floats, design: Floats, innovation: Floats | float, variance: float
) -> tuple[Floats, Floats]:
    """The new mean and covariance of one filter, or of a stack of them."""
    coupling = np.einsum("...ij,...j->...i", covariance, design)
    spread = (np.einsum("...i,...i->...", coupling, design) + variance)[..., None]
    root = coupling / np.sqrt(spread)  # keeps the covariance exactly symmetric
    change = coupling / spread * np.asarray(innovation)[..., None]
    return mean + change, covariance - root[..., :, None] * root[..., None, :]


def root_update(mean: Floats, root: Floats, index: int, reading: float, variance: float) -> tuple[Floats, Floats]:
    """Potter's form, for a reading of one entry: the new mean, and the new S of the covariance S S'."""
    coupling = root @ root[index]
    spread = coupling[index] + variance
    shrunk = root - np.outer(coupling / (spread + np.sqrt(variance * spread)), root[index])
    return mean + coupling * ((reading - mean[index]) / spread), shrunk
