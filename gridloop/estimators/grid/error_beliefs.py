"""What `wls` believes of the lasting errors: only what is stated, or also what it has learned.

Both beliefs are revised after each block of frames. The errors t are those of `RowErrors`, in units
of their tolerances.
"""

from abc import ABC, abstractmethod
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, qr

from gridloop.core.arrays import Complexes, Floats, Mask
from gridloop.estimators.grid.generalised_fit import Solution
from gridloop.estimators.grid.generalised_gain import ErrorPrior, GeneralisedGain
from gridloop.estimators.numerics.lasting_errors import GROSS_SIGMA, ErrorPosterior, Evidence
from gridloop.models.grid.row_errors import CorrectedRows

# A block's mean stands for its frames only while no voltage has moved by more than this many pu.
_LARGEST_MOVE = 0.2
_ABSURD_SIZE = 3.0  # times the sigma of a gross error
_USUAL_TEST = 3.0  # larger tests count only this much towards the scale of the errors
_SCALE_SIGNIFICANCE = 2.0  # standard deviations by which the errors must exceed their tolerances
CLEAR_RISE = 3.0**2
"""Undoing a real fault raises the cost by this much only if it cancels an error of over 3 sigma."""


class Block:
    """The mean of the fits of several frames with the same equations and similar voltages.

    Learning from means is cheaper than from single frames. It is also more honest: the noise of a
    single frame's state changes J, which would pass for information on errors that nothing reveals.
    """

    def __init__(self, rows: CorrectedRows, state: Complexes) -> None:
        self._rows = rows
        row_count, error_count = rows.shape
        self._frames = 0
        self._first_state = state
        self._moves = np.zeros_like(state)
        self._errors = np.zeros(error_count)
        self._residuals = np.zeros(row_count)
        self._counts = np.zeros(row_count)
        self._weights = np.zeros(row_count)

    def add(self, rows: CorrectedRows, solution: Solution, used: Mask, weights: Floats) -> None:
        """Add a frame's fit, unless it is too unlike the first one.

        `used` marks the rows whose residuals count. `weights` is
        1 / sigma^2 of each row that brings a new sample, and zero for the others.
        """
        move = solution.state - self._first_state
        if rows is not self._rows or np.abs(move).max() > _LARGEST_MOVE:
            return
        self._frames += 1
        self._moves += move
        self._errors += solution.errors
        self._residuals += used * solution.residual
        self._counts += used
        self._weights += used * weights

    def evidence(self) -> Evidence:
        """Return what the mean frame says about the errors, if its noise is white and as stated."""
        errors = self._errors / self._frames
        point = self._rows.equations.at(self._first_state + self._moves / self._frames)
        point = self._rows.shifted(point, errors)
        scale = np.sqrt(self._weights)
        by_state = self._rows.equations.dense_jacobian(point) * scale[:, None]
        by_error = sparse.csr_array(sparse.diags(scale) @ self._rows.jacobian(point))
        # An orthogonal basis, since the constraints' weights would spoil the normal equations.
        basis, _ = qr(by_state, mode="economic")
        unexplained = by_error.toarray() - basis @ (by_error.T @ basis).T
        residual = scale * self._residuals / np.maximum(self._counts, 1)
        return Evidence.at(
            errors,
            information=unexplained.T @ unexplained,
            gradient=residual @ unexplained,
        )


class Belief(ABC):
    """The distribution of the errors, with a scale and a set of gross errors that it estimates."""

    gross: Mask
    """The errors that are far outside their tolerances, and are therefore fitted freely."""
    scale: float
    """The size of the other errors, in units of their tolerances. It is at least 1."""

    @abstractmethod
    def prior(self, noise_variance: float) -> ErrorPrior:
        """Return the prior for the next fits, with P in units of the noise's actual variance."""

    @abstractmethod
    def free(self, errors: list[int]) -> None:
        """Take these errors to be gross, and their values to be unknown."""


class StatedBelief(Belief):
    """Independent errors with the mean zero. Only their scale and the gross ones are estimated."""

    def __init__(self, count: int, scale: float) -> None:
        self.gross = np.zeros(count, dtype=bool)
        self.scale = scale

    def prior(self, noise_variance: float) -> ErrorPrior:
        self._variance = (self.scale * np.where(self.gross, GROSS_SIGMA, 1.0)) ** 2 / noise_variance
        self._noise_variance = noise_variance
        return ErrorPrior(mean=np.zeros(len(self.gross)), covariance=self._variance)

    def free(self, errors: list[int]) -> None:
        self.gross = self.gross.copy()
        self.gross[errors] = True

    def revise(self, gain: GeneralisedGain, tests: Floats, errors: Floats, limit: float) -> None:
        """Revise from one frame's fit, with its fitted errors t and its tests of them.

        The share of an error that the frame determines is d = P j' M j. The scale takes a step
        towards its maximum-likelihood value, at which the tests have the mean square 1:

            s^2 <- s^2 sum(d test^2) / sum(d)
        """
        determined = np.clip(self._variance * gain.accuracies.errors, 0.0, 1.0)
        variance = self._noise_variance * self._variance * (1 - determined)
        weights = determined * ~self.gross
        self.gross = self.gross & (errors**2 > limit**2 * (variance + self.scale**2))
        count = weights.sum()
        if count >= 1:
            squares = np.minimum(tests**2 / self._noise_variance, _USUAL_TEST**2)
            variance = self.scale**2 * (weights @ squares) / count
            is_significant = variance > 1 + _SCALE_SIGNIFICANCE * np.sqrt(2 / count)
            self.scale = float(np.sqrt(variance)) if is_significant else 1.0


class LearnedBelief(Belief):
    """The posterior of the errors, from all blocks so far.

    The errors of the parameters and those of the meters may each have a scale of their own.
    `plausible` is the sigma that each error could have if it were gross.
    """

    def __init__(self, is_parameter: Mask, plausible: Floats) -> None:
        self._kinds = [is_parameter, ~is_parameter]
        self._plausible = plausible
        self._adopt(ErrorPosterior(Evidence.none(len(plausible))))

    def prior(self, noise_variance: float) -> ErrorPrior:
        upper, _ = lapack.dlauum(self._posterior.root)
        covariance = (upper + np.triu(upper, 1).T) / noise_variance
        return ErrorPrior(mean=self._posterior.mean, covariance=np.ascontiguousarray(covariance))

    def free(self, errors: list[int]) -> None:
        gross = self.gross.copy()
        gross[errors] = True
        evidence = reduce(Evidence.without, errors, self._posterior.evidence)
        self._adopt(ErrorPosterior(evidence, self._posterior.scales, gross))

    def revise(self, evidence: Evidence, kept: float, limit: float) -> None:
        """Add a block's evidence to the share `kept` of the earlier evidence.

        If only absurd errors explain the total, something has changed, and learning starts anew. It
        also does if the block shows that the gross errors have ended.
        """
        if self._refutes_gross_errors(evidence):
            self._adopt(ErrorPosterior(Evidence.none(len(self.gross))))
        total = self._posterior.evidence * kept + evidence
        posterior = ErrorPosterior(total, self._posterior.scales, self.gross)
        posterior = posterior.revised(limit, self._kinds, self._plausible)
        if (posterior.gross & (np.abs(posterior.mean) > _ABSURD_SIZE * self._plausible)).any():
            posterior = ErrorPosterior(Evidence.none(len(self.gross)))
        self._adopt(posterior)

    def _refutes_gross_errors(self, block: Evidence) -> bool:
        """Return the test of `second_opinion` for a block, which shows more than a single frame.

        With the posterior t, P of the block alone, a change u of the errors raises its cost by

            2 u' (b - A t) + u' (A - A P A) u
        """
        if not self.gross.any():
            return False
        alone = ErrorPosterior(block, self._posterior.scales)
        change = -self._posterior.mean * self.gross
        pull = block.information @ change
        slope = change @ block.vector - pull @ alone.mean
        curvature = change @ pull - np.square(pull @ alone.root).sum()
        return bool(2 * slope + curvature > CLEAR_RISE)

    def _adopt(self, posterior: ErrorPosterior) -> None:
        self._posterior = posterior
        self.gross = posterior.gross
        self.scale = posterior.scale
