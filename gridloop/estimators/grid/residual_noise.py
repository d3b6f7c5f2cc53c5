"""Learns the size, the tails and the correlation of the noise, and tells outliers from faults.

Real noise has heavier tails than a Gaussian, so that among hundreds of readings some lie beyond the
limit of the normalised residual test in many frames. Such an outlier is gone in the next frame, and
a fault is not. So the evidence against a meter adds up while its test stays beyond that limit:

    evidence = sum(-ln(probability that the noise gives a test this large))

The noise is taken to have Student's t distribution. Its degrees of freedom are inferred from how
often the tests have reached each size. With Gaussian noise, the first frame of a fault decides.
"""

import numpy as np
from scipy.special import chdtri, softmax, stdtr

from gridloop.core.arrays import Floats, Mask
from gridloop.estimators.numerics.bad_data import normal_limit

_DEGREES = np.array([3.0, 4.0, 5.0, 6.0, 8.0, 11.0, 16.0, 30.0, 100.0, 1000.0])
# The prior favours light tails, so that a large error is named in the very first frame.
_LOG_PRIOR = 3 * np.log(np.minimum(_DEGREES, 30.0))
_BIN_EDGES = np.array([0.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0, 8.0, np.inf])  # standard deviations
_PRIOR_TESTS = 20.0  # the stated noise counts as much as this many tests
_LARGEST_VARIANCE = 5.0**2  # noise that is even larger than stated keeps raising alarms
_LARGEST_CORRELATION = 0.98
_LINGERING = 0.5  # evidence is kept while a test stays above this share of the limit
_SMALLEST_PROBABILITY = 1e-300


def _tail_probabilities(sizes: Floats) -> Floats:
    """Return P(|e| > size) for each of `_DEGREES` at unit variance, shape (degrees, sizes)."""
    degrees = _DEGREES[:, None]
    probabilities: Floats = 2 * stdtr(degrees, -sizes * np.sqrt(degrees / (degrees - 2)))
    return probabilities


_LOG_BIN_PROBABILITIES = np.log(-np.diff(_tail_probabilities(_BIN_EDGES)))


class ResidualNoise:
    """The statistics of `count` tests, each of which is standard normal if all is as stated.

    `alpha` is the probability that a frame without a fault has any test condemned. `metered` marks
    the tests of readings, from which the noise is learned. In every method, `fresh` marks the tests
    that rest on a new sample, and a test is zero if it is absent.
    """

    def __init__(self, metered: Mask, count: int, alpha: float) -> None:
        self._metered = metered
        self._alpha = alpha
        self.limit = normal_limit(count, alpha)
        """The limit for Gaussian noise, in standard deviations."""
        self._evidence_limit = np.log(max(count, 1) / alpha)
        self._evidence = np.zeros(len(metered))
        self._last = np.zeros(len(metered))  # the last fresh tests, clipped to the limit
        # Sums over the past tests of the readings.
        self._histogram = np.zeros(len(_BIN_EDGES) - 1)
        self._count = 0.0
        self._squares = 0.0
        self._lagged_products = 0.0
        self._fourth_powers = 0.0  # in units of the variance at their time

    @property
    def variance(self) -> float:
        """The actual variance of the noise over the stated one. It is never taken to be less."""
        return self._variance_with(np.zeros(0))

    @property
    def independent_share(self) -> float:
        """The share of the samples that a mean can count as independent.

        For the correlation c of successive samples, it is (1 - c) / (1 + c).
        """
        correlation = self._lagged_products / (self._squares + _PRIOR_TESTS)
        correlation = min(max(correlation, 0.0), _LARGEST_CORRELATION)
        return (1 - correlation) / (1 + correlation)

    def deviation(self, tests: Floats, fresh: Mask) -> float:
        """Return the root of `variance`, with this frame included. Tests over it are `sizes`."""
        return float(np.sqrt(self._variance_with(tests[self._counted(tests, fresh)])))

    def evidence(self, sizes: Floats, fresh: Mask) -> Floats:
        """Return the evidence against each test, with this frame's `sizes` included."""
        evidence = np.where(sizes > _LINGERING * self.limit, self._evidence, 0.0)
        beyond = np.flatnonzero(sizes > self.limit)
        if len(beyond):
            weights = softmax(_LOG_PRIOR + _LOG_BIN_PROBABILITIES @ self._histogram)
            probability = weights @ _tail_probabilities(sizes[beyond])
            added = -np.log(np.maximum(probability, _SMALLEST_PROBABILITY))
            earlier = evidence[beyond]
            evidence[beyond] = np.where(fresh[beyond], earlier + added, np.maximum(earlier, added))
        return evidence

    def condemned(self, sizes: Floats, evidence: Floats) -> Mask:
        """Return the tests that the noise does not explain."""
        condemned: Mask = (sizes > self.limit) & (evidence > self._evidence_limit)
        return condemned

    def cost_limit(self, freedom: int) -> float:
        """Return the limit of the chi-square test, widened for the noise's size and kurtosis.

        A sum of n squares with the kurtosis k is nearly w times a chi-square variable of n / w
        degrees of freedom, with w = (k - 1) / 2.
        """
        if freedom < 1:
            return np.inf
        kurtosis = (self._fourth_powers + 3 * _PRIOR_TESTS) / (self._count + _PRIOR_TESTS)
        width = max((kurtosis - 1) / 2, 1.0)
        return self.variance * width * float(chdtri(freedom / width, self._alpha))

    def record(self, tests: Floats, fresh: Mask, evidence: Floats, kept: float) -> None:
        """Add the tests of a frame's final fit to the share `kept` of the earlier ones."""
        counted = self._counted(tests, fresh)
        deviation = self.deviation(tests, fresh)
        clipped = np.clip(tests, -self.limit * deviation, self.limit * deviation)
        histogram, _ = np.histogram(np.abs(tests[counted]) / deviation, _BIN_EDGES)
        new = clipped[counted]
        self._histogram = kept * self._histogram + histogram
        self._count = kept * self._count + len(new)
        self._squares = kept * self._squares + float(new @ new)
        self._lagged_products = kept * self._lagged_products + float(new @ self._last[counted])
        self._fourth_powers = kept * self._fourth_powers + np.sum((new / deviation) ** 4)
        self._last[fresh] = clipped[fresh]
        self._evidence = evidence

    def _counted(self, tests: Floats, fresh: Mask) -> Mask:
        """Return the tests that show the noise. One that is under suspicion may show a fault."""
        counted: Mask = self._metered & fresh & (tests != 0) & (self._evidence == 0)
        return counted

    def _variance_with(self, tests: Floats) -> float:
        """Return the variance, with these tests added to the recorded ones."""
        earlier = (self._squares + _PRIOR_TESTS) / (self._count + _PRIOR_TESTS)
        squares = np.minimum(tests**2, self.limit**2 * max(earlier, 1.0))
        count = self._count + _PRIOR_TESTS + len(tests)
        variance = (self._squares + _PRIOR_TESTS + squares.sum()) / count
        return min(max(float(variance), 1.0), _LARGEST_VARIANCE)
