"""Fits a free state and the lasting errors to one snapshot, and finds what is grossly wrong.

The rows are whitened, and the errors t are in units of their tolerances:

    y = H x + J t + e,    cov(e) = I

With H = Q U, the rows without the state are r = (I - Q Q') y and B = (I - Q Q') J. They add to the
earlier evidence on t; see `gridloop.estimators.numerics.lasting_errors`. At the posterior (t, P):

    x = U^-1 Q' (y - J t)        residual = r - B t        cov(residual) = I - Q Q' - B P B'

A meter is tested by its normalised residuals, and a parameter by its error against its tolerance.
The one with the most significant statistic is blamed: a meter is removed, and a parameter is freed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from gridloop.core.arrays import Floats, Indices, Mask
from gridloop.estimators.numerics.bad_data import (
    MOST_SUSPECTS,
    chi_square_limit,
    normaliser,
)
from gridloop.estimators.numerics.covariance_roots import variances
from gridloop.estimators.numerics.lasting_errors import ErrorPosterior, Evidence

CHI_SQUARE_SIGNIFICANCE = 1e-5
"""The probability that a sound fit fails the chi-square test."""

_MOST_ROUNDS = 2 * MOST_SUSPECTS
_CRITICAL_VARIANCE = 1e-6  # a row with no more residual variance than this is critical


@dataclass(frozen=True)
class Snapshot:
    """The whitened rows of one frame, or of the mean of several. An absent row is all zeros."""

    design: Floats
    """H, shape (rows, states)."""
    slopes: Floats
    """J, shape (rows, errors)."""
    values: Floats
    """y, shape (rows,)."""
    used: Mask
    """Which rows are present."""


class SnapshotFit:
    """The fit of a snapshot that follows the evidence `earlier`, without its bad meters.

    The rows with one number in `groups` are a meter. The first `parameter_count` errors are those
    of parameters. `limit` applies to both tests. `last`, if given, supplies the scale and the gross
    errors to start from. Raises `LinAlgError` if the rows do not determine the state.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        earlier: Evidence,
        *,
        groups: Indices,
        parameter_count: int,
        limit: float,
        last: ErrorPosterior | None = None,
    ) -> None:
        self._snapshot = snapshot
        basis, triangular = np.linalg.qr(snapshot.design)
        self._gain = solve_triangular(triangular, basis.T, check_finite=False)  # U^-1 Q'
        self._projector = np.diag(snapshot.used.astype(float)) - basis @ basis.T
        self.kept = snapshot.used.copy()
        """The rows that are present, and have not been removed."""
        self.bad_groups: list[int] = []
        """The meters that were removed."""
        self._learn(earlier, last)
        for _ in range(_MOST_ROUNDS):
            posterior = self.posterior
            size = float(np.abs(self.normalised).max())
            group, score = self._likeliest_group(groups) if size > limit else (0, 0.0)
            sizes = np.abs(posterior.normalised * ~posterior.gross)[:parameter_count]
            beats_parameters = score > _score(sizes.max(initial=0.0) ** 2, 1)
            # If the errors are larger than stated, the residuals are too until the scale is raised.
            allowance = max(posterior.likeliest_scale() / posterior.scale, 1.0)
            if not (beats_parameters and size > limit * allowance):
                revised = posterior.revised(limit)
                if revised is not posterior:
                    self._set_posterior(revised)
                    continue
            if size <= limit or len(self.bad_groups) == MOST_SUSPECTS:
                break
            self.bad_groups.append(group)
            self._remove(np.flatnonzero((groups == group) & self.kept))
            self._learn(earlier, posterior)

    @cached_property
    def state(self) -> Floats:
        """x, shape (states,)."""
        state: Floats = self._gain @ self._snapshot.values - self.state_slopes @ self.posterior.mean
        return state

    @cached_property
    def state_slopes(self) -> Floats:
        """U^-1 Q' J, shape (states, errors): how far each error would mislead the state."""
        slopes: Floats = self._gain @ self._snapshot.slopes
        return slopes

    @property
    def is_consistent(self) -> bool:
        """Whether the rows that are left pass the chi-square test, with few meters removed."""
        freedom = max(round(float(self.residual_variance.sum())), 1)
        cost_limit = chi_square_limit(freedom, CHI_SQUARE_SIGNIFICANCE)
        cost = float(self.residual @ self.residual)
        return len(self.bad_groups) < MOST_SUSPECTS and cost <= cost_limit

    def noise_variance(self, rows: Floats) -> Floats:
        """Return the variances that the noise gives to the linear functions `rows` x."""
        return variances(rows, self._gain)

    def lasting_variance(self, rows: Floats, slopes: Floats) -> Floats:
        """Return the variances that the errors' uncertainty gives to `rows` x + `slopes` t."""
        spread = self.posterior.spread(slopes - rows @ self.state_slopes)
        variance: Floats = np.einsum("ij,ij->i", spread, spread)
        return variance

    def _learn(self, earlier: Evidence, last: ErrorPosterior | None) -> None:
        self._free_slopes = self._projector @ self._snapshot.slopes  # B
        self._free_values = self._projector @ self._snapshot.values  # r
        evidence = earlier + Evidence(
            information=self._free_slopes.T @ self._free_slopes,
            vector=self._free_values @ self._free_slopes,
        )
        if last is None:
            self._set_posterior(ErrorPosterior(evidence))
        else:
            self._set_posterior(ErrorPosterior(evidence, last.scale, last.gross))

    def _likeliest_group(self, groups: Indices) -> tuple[int, float]:
        """Return the meter whose removal explains most, and its `_score`.

        The largest single residual would not do: an error that all the rows of a converter share
        shows more clearly in the DC voltmeters that it contradicts.
        """
        scores = {}
        for group in np.unique(groups[self.normalised != 0]).tolist():
            rows = np.flatnonzero((groups == group) & self.kept)
            spread = self._spread[rows]
            covariance = self._projector[np.ix_(rows, rows)] - spread @ spread.T
            eigenvalues, vectors = np.linalg.eigh(covariance)
            testable = eigenvalues > _CRITICAL_VARIANCE
            squares = (self.residual[rows] @ vectors[:, testable]) ** 2 / eigenvalues[testable]
            scores[group] = _score(squares.sum(), len(squares))
        return max(scores.items(), key=lambda item: item[1])

    def _set_posterior(self, posterior: ErrorPosterior) -> None:
        self.posterior = posterior
        self.residual: Floats = self._free_values - self._free_slopes @ posterior.mean
        self._spread = posterior.spread(self._free_slopes)
        learned = np.einsum("ij,ij->i", self._spread, self._spread)
        self.residual_variance: Floats = self._projector.diagonal() - learned
        self.normalised = self.residual * normaliser(1 - self.residual_variance, self.kept)

    def _remove(self, rows: Indices) -> None:
        """Give each row a free bias, by a rank-one update. A critical row keeps its effect."""
        for row in rows.tolist():
            self.kept[row] = False
            column = self._projector[row].copy()
            if column[row] > _CRITICAL_VARIANCE:
                self._gain -= np.outer(self._gain[:, row], column / column[row])
                self._projector -= np.outer(column, column / column[row])


def _score(chi_square: float, freedom: int) -> float:
    """Rank statistics with different degrees of freedom by their significance.

    Far out in the tail, -2 ln(probability) is about chi_square - (freedom - 2) ln(chi_square).
    """
    return float(chi_square - (freedom - 2) * np.log(max(chi_square, 1.0)))
