"""Learns the lasting errors of a model and its meters from the residuals of many snapshots.

The p errors t are in units of their stated tolerances. A snapshot has a free state x. With all rows
whitened by the noise, the Jacobians H = dh/dx and J = dh/dt, and the residual r of the
least-squares fit of x at the errors t0, it gives this evidence on t:

    A = J' (I - H (H' H)^-1 H') J        b = J' r + A t0

The evidence of all snapshots adds up. With the prior t ~ N(0, s^2 I), the posterior is

    P = (A + I / s^2)^-1        t = P b

This information form allows three things that a Kalman filter of t would not, at any time:

- Old evidence is forgotten by scaling A and b down, so that slow drift is followed.
- The scale s is raised to its maximum-likelihood value, if the errors are larger than stated.
- An error that is far outside its tolerance is called gross, and is freed from its prior.

A fit of x at the learned t has the gain K = (H' H)^-1 H', and the covariance K K' + K J P J' K'.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg.blas import dtrmm

from gridloop.core.arrays import Floats, Mask
from gridloop.estimators.numerics.covariance_roots import inverse_root

GROSS_SIGMA = 100.0
"""The prior sigma of a gross error, in units of its tolerance."""
_RELEASE = 0.7  # a gross error is an ordinary one again below this share of the limit
_LEAST_INFORMATION = 1e-6  # of an error that can be tested, in units of its prior's
_SCALE_TOLERANCE = 0.1  # a smaller relative change of the scale is not worth another factorisation
_MOST_REVISIONS = 12
_USUAL_SIZE = 3.0  # larger normalised errors count only this much towards the scale
_SCALE_SIGNIFICANCE = 2.0  # standard deviations by which the errors must exceed their tolerances


def plausible_share(information: Floats, plausible: Floats) -> Floats:
    """Return the factor on each error's test that allows for how large a gross error can be.

    With the information I on the error, and the sigma g of a gross one, it is

        sqrt(g^2 I / (1 + g^2 I))

    The square of the test is then twice the exponent of the likelihood ratio.
    """
    ratio = plausible**2 * np.maximum(information, 0.0)
    share: Floats = np.sqrt(ratio / (1 + ratio))
    return share


@dataclass(frozen=True)
class Evidence:
    """What some snapshots say about the errors."""

    information: Floats
    """A, shape (p, p)."""
    vector: Floats
    """b, shape (p,)."""

    @classmethod
    def none(cls, count: int) -> Self:
        """Return the evidence of no snapshot on `count` errors."""
        return cls(np.zeros((count, count)), np.zeros(count))

    @classmethod
    def at(cls, errors: Floats, information: Floats, gradient: Floats) -> Self:
        """Return the evidence of a fit at the errors t0, from A and from J' r."""
        return cls(information, gradient + information @ errors)

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(self.information + other.information, self.vector + other.vector)

    def __mul__(self, weight: float) -> "Evidence":
        return Evidence(self.information * weight, self.vector * weight)

    def without(self, error: int) -> "Evidence":
        """Return what remains if this error may have jumped: nothing is known of its new value.

        Its old value is marginalised as a gross error's. With a as its column of A, and
        c = A_ii + 1 / prior variance, A loses a a' / c and b loses a b_i / c.
        """
        column = self.information[error]
        share = column / (column[error] + GROSS_SIGMA**-2)
        information = self.information - np.outer(share, column)
        vector = self.vector - share * self.vector[error]
        information[error] = information[:, error] = vector[error] = 0.0
        return Evidence(information, vector)


class ErrorPosterior:
    """The posterior of the errors, for one scale s and one set of gross errors.

    `scale` may also give each error a scale of its own, shape (p,).
    """

    def __init__(
        self, evidence: Evidence, scale: float | Floats = 1.0, gross: Mask | None = None
    ) -> None:
        self.evidence = evidence
        self.scales: Floats = scale * np.ones(len(evidence.vector))
        """s for each error: its size in units of its tolerance."""
        self.scale = float(np.max(scale))
        """The largest s."""
        self.gross: Mask = np.zeros(len(evidence.vector), dtype=bool) if gross is None else gross
        """The errors that are freed from their prior."""
        self._prior_variance = (scale * np.where(self.gross, GROSS_SIGMA, 1.0)) ** 2
        precision = evidence.information.copy()
        precision[np.diag_indices_from(precision)] += 1 / self._prior_variance
        self.root = inverse_root(precision.T)  # symmetric, and now in LAPACK's order
        """The upper triangular U with P = U U', shape (p, p)."""
        self.mean: Floats = self.root @ (evidence.vector @ self.root)
        """t, shape (p,)."""

    def spread(self, slopes: Floats) -> Floats:
        """Return B U for any B of the shape (k, p). Times its own transpose, it is B P B'."""
        spread: Floats = dtrmm(1.0, self.root, slopes, side=1)
        return spread

    @cached_property
    def variance(self) -> Floats:
        """diag(P), shape (p,)."""
        variance: Floats = np.einsum("ij,ij->i", self.root, self.root)
        return variance

    @cached_property
    def normalised(self) -> Floats:
        """A test of each error against its tolerance: standard normal if it is an ordinary one.

        Without its own prior, error i would have the estimate d and the variance v:

            1 / v = 1 / P_ii - 1 / prior variance        d = v t_i / P_ii        d / sqrt(v + s^2)

        The last is returned. It is zero for an error of which the evidence says nothing.
        """
        information = 1 / self.variance - 1 / self._prior_variance
        testable = information * self.scales**2 > _LEAST_INFORMATION
        variance = 1 / np.where(testable, information, 1.0)
        estimate = variance * self.mean / self.variance
        normalised: Floats = testable * estimate / np.sqrt(variance + self.scales**2)
        return normalised

    def likeliest_scale(self, among: Mask | None = None) -> float:
        """Return a step of MacKay's iteration to the maximum-likelihood s, but never less than 1.

            s^2 = sum(t_i^2) / n        n = sum(1 - P_ii / s^2)

        n is the number of errors that the evidence determines. The sums leave out gross errors, and
        clip those that may be. The result is 1 unless it exceeds 1 significantly. A smaller scale
        is never taken: it would also shrink the errors that no residual can show. `among`
        limits the sums to some errors.
        """
        determined = np.where(self.gross, 0.0, 1 - self.variance / self._prior_variance)
        if among is not None:
            determined *= among
        count = float(determined.sum())
        if count < 1:
            return 1.0
        clipped = np.minimum(self.normalised**2, _USUAL_SIZE**2)
        variance = float(determined @ (self.scales**2 * clipped)) / count
        is_significant = variance > 1 + _SCALE_SIGNIFICANCE * np.sqrt(2 / count)
        return float(np.sqrt(variance)) if is_significant else 1.0

    def revised(
        self, limit: float, kinds: Sequence[Mask] = (), plausible: Floats | None = None
    ) -> "ErrorPosterior":
        """Return the posterior of the same evidence, with its scale and gross errors estimated.

        An error is gross if its `normalised` exceeds `limit`; see `bad_data.normal_limit`. They are
        freed one at a time, the largest first, since one gross error disturbs its neighbours too.
        If nothing changes, this costs no factorisation.

        Each of `kinds` marks errors that get a larger scale than the rest, if they show one.

        `plausible` is the sigma that a gross error could have, for each error. If it is given, an
        error is not blamed for what only a far larger size would explain; see `plausible_share`.
        """
        posterior = self
        for _ in range(_MOST_REVISIONS):
            sizes = np.abs(posterior.normalised)
            if plausible is not None:
                information = 1 / posterior.variance - 1 / posterior._prior_variance
                sizes *= plausible_share(information, plausible)
            gross = posterior.gross & (sizes > _RELEASE * limit)
            scales = np.full(len(sizes), posterior.likeliest_scale())
            for kind in kinds:
                scales[kind] = np.maximum(scales[kind], posterior.likeliest_scale(kind))
            growth = scales / posterior.scales - 1
            settled = (np.abs(growth) < _SCALE_TOLERANCE).all()
            is_rising = (growth >= _SCALE_TOLERANCE).any()  # ordinary errors look too large then
            ordinary = np.where(posterior.gross, 0.0, sizes)
            if ordinary.max(initial=0.0) > limit and not is_rising:
                gross[ordinary.argmax()] = True
            if settled and (gross == posterior.gross).all():
                break
            posterior = ErrorPosterior(self.evidence, scales, gross)
        return posterior
