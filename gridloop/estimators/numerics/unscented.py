"""The scaled unscented transform, for a batch of m independent Gaussians at once.

For a Gaussian of n dimensions with the mean x and the covariance P = S S', the 2 n + 1 sigma points
are x and x +- sqrt(3) S_i, where S_i is a column of S. From their images y_0 and y_i,

    mean       = y_0 + d,        d = sum(y_i - y_0) / 6
    covariance = sum((y_i - y_0) (y_i - y_0)') / 6 + (2 - 3 / n) d d'

This is the usual scaled transform with alpha^2 = 3 / n, beta = 2 and kappa = 0. It is written
around the central point, so that no weight is negative and the covariance stays semidefinite.
"""

from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Floats

_SPREAD = 3.0  # n + lambda; it matches the fourth moment of a Gaussian
_RELATIVE_JITTER = 1e-10
_SMALLEST_VARIANCE = 1e-20


class Gaussians(NamedTuple):
    """A batch of m Gaussians of n dimensions each."""

    mean: Floats  # (m, n)
    covariance: Floats  # (m, n, n)


def sigma_points(gaussians: Gaussians, noises: int = 0) -> Floats:
    """Return the sigma points, with the shape (2 N + 1, m, N), where N = n + `noises`.

    The last `noises` entries of a point are independent standard normal variables. If a covariance
    is not finite or not semidefinite, the points of that Gaussian alone are NaN.
    """
    count, size = gaussians.mean.shape
    total = size + noises
    points = np.zeros((2 * total + 1, count, total))
    steps = points[1 : total + 1]
    steps[:size, :, :size] = np.sqrt(_SPREAD) * _roots(gaussians.covariance).transpose(2, 0, 1)
    steps[size:, :, size:] = np.sqrt(_SPREAD) * np.eye(noises)[:, None, :]
    points[total + 1 :] = -steps
    points[..., :size] += gaussians.mean
    return points


def moments(images: Floats) -> Gaussians:
    """Return the mean and the covariance of the sigma points' images, shape (2 N + 1, m, k)."""
    total = len(images) // 2
    deviations = np.ascontiguousarray((images[1:] - images[0]).transpose(1, 0, 2))
    shift = deviations.sum(axis=1) / (2 * _SPREAD)
    covariance = deviations.transpose(0, 2, 1) @ deviations / (2 * _SPREAD)
    covariance += (2 - _SPREAD / total) * shift[:, :, None] * shift[:, None, :]
    return Gaussians(images[0] + shift, covariance)


def _roots(covariances: Floats) -> Floats:
    """Return the Cholesky factors. A slightly larger diagonal admits singular covariances."""
    diagonal = np.arange(covariances.shape[-1])
    definite = covariances.copy()
    definite[:, diagonal, diagonal] *= 1 + _RELATIVE_JITTER
    definite[:, diagonal, diagonal] += _SMALLEST_VARIANCE
    try:
        return np.asarray(np.linalg.cholesky(definite), dtype=float)
    except np.linalg.LinAlgError:
        return np.array([_root_or_nan(covariance) for covariance in definite])


def _root_or_nan(covariance: Floats) -> Floats:
    try:
        return np.asarray(np.linalg.cholesky(covariance), dtype=float)
    except np.linalg.LinAlgError:
        return np.full_like(covariance, np.nan)
