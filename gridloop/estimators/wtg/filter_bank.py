"""An interacting multiple model (IMM) filter over pairs of a lasting fault and a noise mode.

`gridloop.estimators.numerics.imm` merges its hypotheses of bad data after every update, so it
cannot gather the evidence for a slow fault. Here each *fault* has its own Kalman filter in every
*mode* of process noise. Faults and modes switch as two independent Markov chains.

Each filter also allows for a gross error on one of its m channels. The probabilities of these
*outliers* have m + 1 entries, of which the first stands for none.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.estimators.numerics.imm import GROSS_ERROR

_TINY = 1e-100  # added to probabilities, so that no hypothesis ever becomes impossible


@dataclass(frozen=True)
class FilterBank:
    """The state of all filters. Each method returns a new one."""

    means: Floats
    """Each filter's estimate of x, shape (faults, modes, n)."""
    covariances: Floats
    """Each filter's P, shape (faults, modes, n, n)."""
    probability: Floats
    """The joint probability of fault, mode and outlier, shape (faults, modes, m + 1)."""
    log_likelihood: float = 0.0
    """That of the whitened measurement, up to a constant, if the bank comes from `updated`."""

    def moments(self, states: list[int]) -> tuple[Floats, Floats]:
        """Return the mean and the variance of the given states, over all filters."""
        weights = self.probability.sum(axis=-1).ravel()
        means = self.means[..., states].reshape(len(weights), -1)
        variances = self.covariances[..., states, states].reshape(len(weights), -1)
        mean = weights @ means
        return mean, weights @ (variances + (means - mean) ** 2)

    def mixed(self, fault_transition: Floats, mode_transition: Floats) -> "FilterBank":
        """Return the bank after the IMM's mixing step.

        Entry (i, j) of each matrix is the probability of going from i to j. The weighted first and
        second moments are linear in these, so the two chains are applied one after the other.
        """

        def switched(amounts: Floats) -> Floats:
            by_mode = mode_transition.T @ amounts.reshape(*amounts.shape[:2], -1)
            by_fault: Floats = fault_transition.T @ by_mode.reshape(len(amounts), -1)
            return by_fault.reshape(amounts.shape)

        before = self.probability.sum(axis=-1, keepdims=True)
        probability = switched(self.probability)
        after = probability.sum(axis=-1, keepdims=True)
        means = switched(before * self.means) / after
        second_moments = _outer(self.means)
        second_moments += self.covariances
        second_moments *= before[..., None]
        covariances = switched(second_moments)
        covariances /= after[..., None]
        covariances -= _outer(means)
        return FilterBank(means=means, covariances=covariances, probability=probability)

    def with_faults_of(self, other: "FilterBank") -> "FilterBank":
        """Return this bank with each fault as probable as in the other."""
        wanted = other.probability.sum(axis=(1, 2), keepdims=True)
        shares = self.probability / self.probability.sum(axis=(1, 2), keepdims=True)
        return replace(self, probability=np.maximum(wanted * shares, _TINY))

    def predicted(self, transition: Floats, shift: Floats, noise: Floats) -> "FilterBank":
        """Return F x + b and F P F' + Q, where each filter has its own F, b and Q."""
        covariances = transition @ self.covariances @ _transposed(transition)
        covariances += noise
        return replace(self, means=_apply(transition, self.means) + shift, covariances=covariances)

    def updated(
        self, innovation: Floats, design: Floats, outlier_transition: Floats
    ) -> "FilterBank":
        """Return the bank after a measurement.

        - `innovation`: y = z - h(x), whitened, shape (faults, modes, m).
        - `design`: H, whitened, shape (faults, modes, m, n). An absent channel has a row of zeros.
        - `outlier_transition`: the outliers' Markov matrix, shape (modes, m + 1, m + 1).

        With S = H P H' + I, the other channels predict channel i with the error d_i, of variance
        s_i. If p_i is the probability that channel i is an outlier, the merged update is:

            s_i = 1 / (S^-1)_ii        d_i = s_i (S^-1 y)_i        K = P H' S^-1
            x+ = x + K (y - p d)
            P+ = P - K (S - diag(p s + p d^2) + (p d) (p d)') K'
        """
        identity = np.eye(innovation.shape[-1])
        cross_covariance = self.covariances @ _transposed(design)
        innovation_covariance = design @ cross_covariance + identity
        inverse, log_determinant = _inverse(innovation_covariance)
        weighted = _apply(inverse, innovation)
        deleted_variance = 1 / np.einsum("...ii->...i", inverse)
        deleted = deleted_variance * weighted

        # Bayes' rule.
        present = design[0, 0].any(axis=-1)
        log_likelihood = -0.5 * (np.einsum("...i,...i", weighted, innovation) + log_determinant)
        prior = np.einsum("fmi,mij->fmj", self.probability, outlier_transition)
        log_posterior = np.log(prior + _TINY) + log_likelihood[..., None]
        log_posterior[..., 1:] += present * _log_outlier_ratio(deleted * weighted)
        probability = np.exp(np.maximum(log_posterior - log_posterior.max(), np.log(_TINY)))
        total = probability.sum()
        probability /= total

        # Within each filter, the odds must hold even if the filter as a whole is improbable.
        odds = np.exp(log_posterior - log_posterior.max(axis=-1, keepdims=True))
        outlier = odds[..., 1:] / odds.sum(axis=-1, keepdims=True)
        removed = outlier * deleted
        kept_back = outlier * (deleted_variance + deleted**2)
        reduction = innovation_covariance - kept_back[..., None] * identity + _outer(removed)
        gain = cross_covariance @ inverse
        covariances = self.covariances - gain @ reduction @ _transposed(gain)
        covariances += _transposed(covariances)  # keeps it symmetric in spite of rounding
        covariances /= 2
        means = self.means + _apply(gain, innovation - removed)
        return FilterBank(
            means=means,
            covariances=covariances,
            probability=probability,
            log_likelihood=float(log_posterior.max() + np.log(total)),
        )


def _log_outlier_ratio(squared: Floats) -> Floats:
    """Return the log of the likelihood ratio of a gross error to noise, for squared errors e^2.

    The errors are in sigmas. A gross one has the same density as in `numerics.imm`:

        p(e) = 2 g e^2 / (pi (g^2 + e^2)^2),    g = GROSS_ERROR
    """
    gross = 2 / np.pi * GROSS_ERROR * (squared + _TINY) / (GROSS_ERROR**2 + squared) ** 2
    ratio: Floats = np.log(gross * np.sqrt(2 * np.pi)) + squared / 2
    return ratio


def _inverse(matrices: Floats) -> tuple[Floats, Floats]:
    """Return the inverses and the log determinants of positive definite matrices, (..., m, m).

    This is Gauss-Jordan elimination on the whole stack, which for a small m is faster than LAPACK.
    """
    work = matrices.T.copy()
    log_determinant = np.zeros(work.shape[2:])
    for index in range(len(work)):
        pivot = work[index, index].copy()
        column = work[:, index] / pivot
        work -= column[:, None] * work[index]
        work[index] = column
        work[:, index] = column
        work[index, index] = -1 / pivot
        log_determinant += np.log(pivot)
    return np.ascontiguousarray(-work.T), log_determinant.T


def _apply(matrices: Floats, vectors: Floats) -> Floats:
    products: Floats = (matrices @ vectors[..., None])[..., 0]
    return products


def _outer(vectors: Floats) -> Floats:
    products: Floats = np.einsum("...i,...j->...ij", vectors, vectors)
    return products


def _transposed(matrices: Floats) -> Floats:
    # numpy multiplies stacks of small matrices much faster if they are contiguous.
    return matrices.swapaxes(-1, -2).copy()
