"""Estimates what the stated sigmas leave out: the noise's true size, its correlation and its tails.

The normalised residuals r of successive snapshots are subtracted, which cancels all lasting errors.
For first-order noise with the standard deviation s and the correlation rho, the variogram is

    g_k = var(r[n] - r[n - k]) / 2 = s^2 (1 - rho^k)

    rho = g_2 / g_1 - 1        s^2 = g_1 / (1 - rho)

Each finding counts only as far as it is significant, so noise that is as stated changes nothing.
"""

from collections import deque

import numpy as np

from gridloop.core.arrays import Complexes, Floats, Mask

_MEMORY = 30_000  # residuals
_CLIP = 4.5  # times the median size of a snapshot's differences; bad data counts only this much
_SIGNIFICANCE = 4.0  # standard errors
_LEAST_SCALE = 1.1  # a smaller excess of noise is ignored
_LARGEST_CORRELATION = 0.9
_FEWEST_RESIDUALS = 3  # of a snapshot
_KURTOSIS_ERROR = 3.0  # the standard error of the kurtosis, for one residual


class NoiseMonitor:
    """Follows the residuals of one snapshot after another."""

    def __init__(self) -> None:
        self.scale = 1.0
        """The true sigmas divided by the stated ones, but at least 1."""
        self.correlation = 0.0
        """rho, from one snapshot to the next."""
        self.expects_heavy_tails = False
        """Whether to assume heavy tails until there are enough residuals to tell."""
        self._is_heavy = False
        self._earlier: deque[Complexes] = deque(maxlen=2)
        self._count = 0.0
        self._moments = np.zeros(3)  # g_1, g_2 and the fourth moment of r

    @property
    def weight(self) -> float:
        """The number of independent snapshots that one counts for in a long mean."""
        return (1 - self.correlation) / (1 + self.correlation)

    @property
    def has_heavy_tails(self) -> bool:
        """Whether large noise is more frequent than if it were Gaussian."""
        return self._is_heavy or (self.expects_heavy_tails and self._count < _MEMORY / 2)

    def interrupt(self) -> None:
        """Take the next residuals for the first, since the model that gives them has changed."""
        self._earlier.clear()

    def update(self, normalised: Complexes, valid: Mask) -> None:
        """Take in a snapshot's `valid` residuals, which are normalised with the present `scale`."""
        residuals = np.where(valid, normalised * self.scale, np.nan)
        if len(self._earlier) == 2:
            differences = np.abs(residuals - np.array(self._earlier)) ** 2 / 4  # lag 1, then lag 2
            self._accumulate(differences[:, np.isfinite(differences).all(axis=0)])
        self._earlier.appendleft(residuals)

    def _accumulate(self, squares: Floats) -> None:
        count = squares.shape[1]
        if count < _FEWEST_RESIDUALS:
            return
        squares = np.minimum(squares, _CLIP**2 * np.partition(squares[0], count // 2)[count // 2])
        self._count = min(self._count + count, _MEMORY)
        moments = np.array([*squares.mean(axis=1), np.mean(squares**2)])
        self._moments += (moments - self._moments) * count / self._count
        lag_1, lag_2, fourth = self._moments
        if lag_1 == 0:
            return

        margin = _SIGNIFICANCE / np.sqrt(self._count)
        correlation = min(lag_2 / lag_1 - 1, _LARGEST_CORRELATION)
        self.correlation = float(correlation) if correlation > 2 * margin else 0.0
        scale = float(np.sqrt(lag_1 / (1 - self.correlation)))
        if self.correlation and scale < 1:
            # A white part lowers g_2 / g_1. Take the stated variance, and what g_1 lacks of it.
            self.correlation = float(min(1 - lag_1, _LARGEST_CORRELATION))
        # A scale that changed with every snapshot would need a new solver for each.
        if scale < _LEAST_SCALE + margin:
            self.scale = 1.0 if scale < _LEAST_SCALE else self.scale
        elif abs(scale / self.scale - 1) > (_LEAST_SCALE - 1) / 2:
            self.scale = scale
        # The square of a complex Gaussian number has a second moment of twice its squared mean.
        kurtosis = fourth / ((lag_1**2 + lag_2**2) / 2)
        self._is_heavy = bool(kurtosis > 2 + _KURTOSIS_ERROR * margin)
