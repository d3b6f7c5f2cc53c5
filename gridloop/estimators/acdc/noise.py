"""Learns from residuals whether the noise is larger than stated, and whether its tails are heavy.

The sizes of normalised residuals are counted in a histogram, with forgetting. It ends at 4 sigma,
so gross errors do not count. Two truncated distributions are fitted to it by maximum likelihood:

- A Gaussian, whose standard deviation corrects the stated sigmas. They are never lowered.
- Student's t, which gives the size that a lone outlier needs to be blamed on its meter.

Each replaces the stated noise only if it passes a likelihood-ratio test.
"""

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit

from gridloop.core.arrays import Floats, Mask
from gridloop.estimators.acdc.block import Block
from gridloop.estimators.numerics.covariance_roots import inverse_root

WELL_CHECKED = 0.5
"""The least residual variance of a row whose residual mainly shows its own noise."""

_EDGES = np.linspace(0.0, 4.0, 33)  # of the bins, in sigmas
_WIDTHS = 2.0 ** (np.arange(-24, 25) / 16)  # the candidates for a distribution's scale parameter
_DEGREES = np.array([2.0, 2.5, 3.0, 4.0, 5.0, 7.0, 10.0, 14.0, 20.0])  # of freedom, of Student's t
_SIGNIFICANT = 6.0  # the logarithm of a likelihood ratio
_LEAST_CHANGE = 0.1  # a smaller relative change of the scale is ignored
_MEMORY = 20_000  # residuals


def _log_probabilities(cdf: Floats) -> Floats:
    """Return each bin's share within the histogram, from the distribution at the edges."""
    shares = np.maximum(np.diff(cdf), np.finfo(float).eps)
    logarithms: Floats = np.log(shares / shares.sum(axis=-1, keepdims=True))
    return logarithms


class NoiseMonitor:
    """The scale and the tails of the noise.

    `tail_probability` is the share of sound readings that may be blamed.
    """

    def __init__(self, tail_probability: float) -> None:
        self.scale = 1.0
        """The factor on the stated sigmas."""
        self.outlier_limit = 0.0
        """The normalised residual that heavy tails can explain, or 0 for Gaussian noise."""
        self._tail_probability = tail_probability
        self._counts = np.zeros(len(_EDGES) - 1)
        edges = _EDGES / _WIDTHS[:, None]
        self._stated = _log_probabilities(ndtr(_EDGES))
        self._gaussian = _log_probabilities(ndtr(edges))  # (widths, bins)
        self._student = _log_probabilities(stdtr(_DEGREES[:, None, None], edges))

    def add(self, block: Block, tested: Mask) -> None:
        """Learn from the `tested` rows of a block that determines the state.

        Each row's mean is taken out, since it holds the lasting errors, and so is whatever a change
        of the state can explain.
        """
        design, _, mean = block.means()
        present = np.isfinite(block.residuals)
        counts = np.maximum(block.counts, 1)
        deviations = np.nan_to_num(block.residuals - mean)
        basis = design @ inverse_root(design.T @ design)
        deviations -= deviations @ basis @ basis.T
        variance = (1 - np.einsum("ij,ij->i", basis, basis)) * (1 - 1 / counts)
        rows = tested & (variance > WELL_CHECKED)
        sizes = np.abs(deviations[:, rows] / np.sqrt(variance[rows]))[present[:, rows]]
        self._counts *= np.exp(-len(sizes) / _MEMORY)
        self._counts += np.histogram(sizes, _EDGES)[0]
        self._refit()

    def _refit(self) -> None:
        gaussian = self._gaussian @ self._counts
        scale = max(self.scale * float(_WIDTHS[gaussian.argmax()]), 1.0)
        is_significant = gaussian.max() - self._stated @ self._counts > _SIGNIFICANT
        if is_significant and abs(scale / self.scale - 1) > _LEAST_CHANGE:
            self.scale = scale
            self._counts[:] = 0  # they were in units of the old sigmas
            return
        student = self._student @ self._counts
        degrees, width = np.unravel_index(student.argmax(), student.shape)
        if student.max() - gaussian.max() > _SIGNIFICANT:
            quantile = -stdtrit(_DEGREES[degrees], self._tail_probability / 2)
            self.outlier_limit = float(_WIDTHS[width] * quantile)
        elif gaussian.max() - student.max() > _SIGNIFICANT:
            self.outlier_limit = 0.0
