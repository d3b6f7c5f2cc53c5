"""The Kalman filter's prediction, and three forms of its update.

- `KalmanUpdate` takes many independent measurements at once, in information form, and can remove
  bad data afterwards.
- `scalar_update` takes one measurement, for one filter or for a stack of filters.
- `potter_update` takes one measurement of one state, in square-root form.
"""

from functools import cached_property

import numpy as np

from gridloop.core.arrays import Floats, Indices
from gridloop.estimators.numerics.bad_data import largest_residual, normaliser
from gridloop.estimators.numerics.covariance_roots import inverse_root, variances
from gridloop.models.linear import DiscreteDynamics

_CRITICAL_VARIANCE = 1e-9  # a measurement with no more residual variance than this is critical


def posterior_root(covariance: Floats, information: Floats) -> Floats:
    """Return a root S of the covariance after an update, by the information form.

        S S' = (P^-1 + H' R^-1 H)^-1

    `covariance` is the predicted P and `information` is H' R^-1 H, both of shape (n, n). No matrix
    of shape (m, m) is inverted, which is fast where measurements outnumber states. Raises
    `LinAlgError` unless P is positive definite.
    """
    prior_information_root = inverse_root(covariance)
    return inverse_root(prior_information_root @ prior_information_root.T + information)


class KalmanUpdate:
    """A Kalman update with independent measurements, and the largest normalised residual test.

    It starts from `root`, a root of the covariance P+ after the update, such as `posterior_root`
    gives. `design` is H, shape (m, n), and `innovation` is y = z - H x, shape (m,). Both are
    whitened, so the Kalman gain is P+ H':

        change = P+ H' y        residual = y - H change        cost = residual' y
    """

    def __init__(self, root: Floats, design: Floats, innovation: Floats) -> None:
        self._design = design
        self.root = root
        """The root of P+. It has n rows, and gains a column for each row that is removed."""
        self.change: Floats = root @ (innovation @ design @ root)
        """What to add to the predicted state, shape (n,)."""
        self.residual: Floats = innovation - design @ self.change
        """The whitened residuals after the update, shape (m,)."""
        self.cost = float(self.residual @ innovation)
        """y' (H P H' + I)^-1 y, which is chi-square with one degree of freedom a measurement."""
        self.kept = np.ones(len(innovation), dtype=bool)
        """The rows that have not been removed as bad data, shape (m,)."""

    @cached_property
    def leverage(self) -> Floats:
        """Each measurement's leverage, diag(H P+ H'), shape (m,).

        The whitened residuals have the variances 1 - leverage. That is the diagonal of eq. (51) of
        the AC/DC paper; see docs/reference/references.md.
        """
        return variances(self._design, self.root)

    def covariance(self) -> Floats:
        """Return P+, shape (n, n)."""
        return self.root @ self.root.T

    def sigma(self, rows: Floats) -> Floats:
        """Return the standard deviations of the linear functions `rows` x after the update."""
        return np.sqrt(variances(rows, self.root))

    def remove_bad_data(self, limit: float, groups: Indices, most: int) -> list[int]:
        """Remove measurements until no normalised residual exceeds `limit`.

        `groups`, shape (m,), gives each row a number. Rows with the same number, such as the two
        parts of a phasor, are removed together. Returns the numbers of the groups removed, which
        are at most `most`.
        """
        removed: list[int] = []
        while len(removed) < most:
            worst, size = largest_residual(self.residual * normaliser(self.leverage, self.kept))
            if size <= limit:
                break
            removed.append(int(groups[worst]))
            for row in np.flatnonzero(groups == groups[worst]).tolist():
                self._remove(row)
        return removed

    def _remove(self, row: int) -> None:
        """Undo the effect of one row h exactly, by the Sherman-Morrison formula.

            c = P+ h' / sqrt(1 - leverage)        P+ <- P+ + c c'

        A critical measurement keeps its effect, since nothing else determines what it measures.
        """
        self.kept[row] = False
        residual_variance = 1 - self.leverage[row]
        if residual_variance > _CRITICAL_VARIANCE:
            column = self.root @ (self._design[row] @ self.root) / np.sqrt(residual_variance)
            measured_column = self._design @ column
            normalised = self.residual[row] / np.sqrt(residual_variance)
            self.root = np.column_stack([self.root, column])
            self.change -= column * normalised
            self.residual += measured_column * normalised
            self.leverage += measured_column**2
            self.cost -= normalised**2


def scalar_update(
    mean: Floats,
    covariance: Floats,
    design: Floats,
    innovation: Floats | float,
    variance: Floats | float,
) -> tuple[Floats, Floats]:
    """Return the mean and covariance after one measurement z = h x + v, with var(v) = `variance`.

        s = h P h' + variance        x+ = x + P h' y / s        P+ = P - P h' h P / s

    `mean` and `design` (h) have the shape (..., n), `covariance` has (..., n, n), and `innovation`
    (y) has (...). The leading axes, if any, count a stack of filters.
    """
    cross_covariance = np.einsum("...ij,...j->...i", covariance, design)
    predicted_variance = np.einsum("...i,...i->...", cross_covariance, design)
    innovation_variance = (predicted_variance + variance)[..., None]
    change = cross_covariance / innovation_variance * np.asarray(innovation)[..., None]
    # The outer product of one vector with itself keeps the covariance exactly symmetric.
    scaled = cross_covariance / np.sqrt(innovation_variance)
    return mean + change, covariance - scaled[..., :, None] * scaled[..., None, :]


def potter_update(
    mean: Floats, root: Floats, index: int, reading: float, variance: float
) -> tuple[Floats, Floats]:
    """Return the mean and the covariance's root after a measurement of the state `index`.

    This is Potter's square-root update. With f as row `index` of the root S, and r as `variance`:

        s = f f' + r
        x+ = x + S f' (reading - x[index]) / s
        S+ = S - S f' f / (s + sqrt(r s))
    """
    cross_covariance = root @ root[index]
    innovation_variance = cross_covariance[index] + variance
    new_mean = mean + cross_covariance * ((reading - mean[index]) / innovation_variance)
    root_gain = cross_covariance / (innovation_variance + np.sqrt(variance * innovation_variance))
    return new_mean, root - np.outer(root_gain, root[index])


def predict(
    dynamics: DiscreteDynamics | tuple[Floats, Floats, Floats], state: Floats, covariance: Floats
) -> tuple[Floats, Floats]:
    """Return the Kalman prediction, F x + b and F P F' + Q.

    `state` is x, shape (n,), and `covariance` is P, shape (n, n). A plain tuple (F, b, Q) also
    serves as `dynamics`.
    """
    transition, shift, noise = dynamics
    return transition.dot(state) + shift, transition.dot(covariance).dot(transition.T) + noise
