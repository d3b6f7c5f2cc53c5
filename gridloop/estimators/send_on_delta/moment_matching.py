"""A Kalman update with readings that are only known to lie in a band, by moment matching.

Each channel's predicted reading is Gaussian. Silence truncates that Gaussian to the band, and the
result is replaced by a Gaussian of the same mean and variance (assumed density filtering).
"""

import math

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtr

from gridloop.core.arrays import Floats


def truncated_normal_moments(edges: Floats, loss: float | Floats) -> tuple[Floats, Floats, Floats]:
    """Return the mean of each standard normal reading given silence, 1 less its variance, and Z.

    `edges` has shape (2, channels), and holds each band's limits a and b in sigmas. A node is
    silent if its reading is in the band, or if its event was lost, which has the probability
    p = `loss`. With the normal density f and its distribution function Phi:

        Z = p + (1 - p) (Phi(b) - Phi(a))
        mean = (1 - p) (f(a) - f(b)) / Z
        1 - variance = mean^2 + (1 - p) (b f(b) - a f(a)) / Z

    For a channel whose edges are NaN, the first two results are zero and Z is NaN. If it is in
    doubt whether an event was lost, the variance can exceed 1. No Gaussian reading has that effect,
    so it is limited to 1.
    """
    probabilities = ndtr(edges)
    densities = np.exp(-0.5 * edges * edges) * ((1 - loss) / math.sqrt(math.tau))
    likelihood = loss + (1 - loss) * (probabilities[1] - probabilities[0])
    moments = densities * edges
    mean = (densities[0] - densities[1]) / likelihood
    reduction = np.fmax(mean * mean + (moments[1] - moments[0]) / likelihood, 0.0)
    mean[np.isnan(mean)] = 0.0
    return mean, reduction, likelihood


def combine_channels(
    cross_covariance: Floats, signal_covariance: Floats, weights: Floats, weighted_shifts: Floats
) -> tuple[Floats, Floats]:
    """Return what all channels together add to the state, and subtract from its covariance.

    `cross_covariance` is C P, shape (channels, n), and `signal_covariance` is C P C'. Channel i
    acts as a Gaussian reading with the innovation variance 1 / w_i and the innovation g_i / w_i,
    for its entries w_i of `weights` and g_i of `weighted_shifts`. The Kalman update is multiplied
    through by W = diag(w), so that a weight may be zero:

        A = W C P C', with ones on its diagonal
        change of x = P C' A^-1 g
        decrease of P = P C' A^-1 W C P
    """
    matrix = weights[:, None] * signal_covariance
    matrix.flat[:: len(weights) + 1] = 1.0
    right_sides = np.column_stack([weights[:, None] * cross_covariance, weighted_shifts])
    _, _, solved, _ = lapack.dgesv(matrix, right_sides)
    decrease = cross_covariance.T.dot(solved[:, :-1])
    return solved[:, -1].dot(cross_covariance), (decrease + decrease.T) / 2
