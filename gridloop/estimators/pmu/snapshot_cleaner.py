"""Correction of topology errors and removal of bad phasors, in one snapshot after another.

The tests use the residuals of a linear least-squares fit. Residuals do not depend on the grid's
state, so its dynamics, fast or slow, cannot be mistaken for bad data.
"""

from dataclasses import dataclass

import numpy as np

from gridloop.core.arrays import Complexes, Floats, Mask
from gridloop.estimators.pmu.learning_fitter import LearningFitter
from gridloop.estimators.pmu.noise_monitor import NoiseMonitor
from gridloop.estimators.pmu.phasor_fit import PhasorFitter, SolvedFit, Ties
from gridloop.models.grid.model import GridModel

_NO_CURRENT = 5.0  # sigmas; a smaller current counts as that of an open branch
_LEAST_COST_DECREASE = 50.0  # that the other status of a branch must bring, to be adopted
_MOST_REMOVALS = 30  # of phasors from one snapshot
# With heavy tails, a phasor is bad only if its estimated error is this many sigmas as well.
_HEAVY_TAIL = 7.8
_RELAXED = 0.85  # times the usual limit, whose few false alarms count for little beside the tails'

_MEAN_WEIGHT = 0.1  # of the newest residual in its moving average
_LARGEST_RESIDUAL = 3.0  # sigmas; larger ones are clipped, so that no single snapshot decides
_BIAS_MARGIN = 0.5  # a bias begins where the normalised average is this far over the limit
_BIAS_RELEASE = 0.7  # and it ends at this share of the limit
_SMEARED_SHARE = 0.5  # of a new bias; other averages above it are taken for its side effect
# Log likelihood ratios for the end of a bias. At the first, the phasor is no longer named as bad.
# At the second, its average is reset, so that it is used again.
_LIKELY_RECOVERED = 2.0
_RECOVERED = 7.0


@dataclass(frozen=True)
class CleanedSnapshot:
    """One snapshot after cleaning."""

    fit: SolvedFit
    """The fit to the good phasors, on the corrected topology."""
    bad: Mask
    """The phasors that have a gross error or a bias."""
    wrong: Mask
    """The branches whose status is not the reported one."""


class SnapshotCleaner:
    """Fits each snapshot, and tests it for three kinds of error.

    1. Topology: a branch gets the other status if the currents at both its ends contradict the
       present one, and the change lowers the fit's cost enough.
    2. Gross errors: the phasor with the largest normalised residual r is removed, until no |r|
       exceeds the limit.
    3. Biases: an exponentially weighted moving average (EWMA) of each r finds errors that are too
       small for one snapshot. Such a phasor is left out until its bias ends.

    Without bad data, |r| has a Rayleigh distribution. So for m phasors, and with `false_alarms` as
    the probability that any exceeds it,

        limit = sqrt(2 ln(m / false_alarms))

    Lasting errors that are not learned yet widen each phasor's limit by sqrt(1 + excess). If the
    noise has heavy tails, a phasor must also be off by several of its own sigmas.
    """

    def __init__(self, model: GridModel, false_alarms: float) -> None:
        self._model = model
        self.fitter: PhasorFitter | LearningFitter = PhasorFitter(model)
        self.noise = NoiseMonitor()
        """What is known of the noise. The caller scales the sigmas by it, and updates it."""
        self._ties: Ties | None = None
        phasor_count = len(model.bus_of)
        self._limit = float(np.sqrt(2 * np.log(max(phasor_count, 1) / false_alarms)))
        # Each branch's status, as reported and as estimated.
        self._reported = model.network.normally_closed
        self._closed = self._reported.copy()
        # Each phasor's bias test.
        self._mean_residual: Complexes = np.zeros(phasor_count, dtype=complex)
        self._mean_excess: Floats = np.zeros(phasor_count)
        self._biased = np.zeros(phasor_count, dtype=bool)
        self._gross = np.zeros(phasor_count, dtype=bool)  # in the last snapshot
        self._recovery_cusum: Floats = np.zeros(phasor_count)

    def clean(
        self, phasors: Complexes, sigma: Floats, reported: Mask, ties: Ties | None = None
    ) -> CleanedSnapshot | list[str]:
        """Return the cleaned snapshot, or the names of the unobservable buses.

        `phasors`, with NaN for an absent one, and `sigma` are in per unit, shape (m,). `reported`
        is true for each branch that is reported as closed.
        """
        # A new report overrides the estimated status.
        self._closed = np.where(reported != self._reported, reported, self._closed)
        self._reported = reported
        self._ties = ties

        present = np.isfinite(phasors)
        used = present & ~self._biased
        fit = self.fitter.fit(phasors, sigma, self._closed, used, self._ties)
        if isinstance(fit, list) and self._biased.any():  # a biased phasor is better than none
            used = present
            fit = self.fitter.fit(phasors, sigma, self._closed, used, self._ties)
        if isinstance(fit, list):
            return fit

        fit = self._correct_topology(fit, phasors, sigma, used)
        fit, gross = self._remove_gross_errors(fit, phasors, sigma, used)
        self._gross = gross
        self._track_biases(fit, present & ~gross)
        still_biased = present & ~used & self._biased & (self._recovery_cusum < _LIKELY_RECOVERED)
        return CleanedSnapshot(fit=fit, bad=gross | still_biased, wrong=self._closed != reported)

    def forget_biases(self) -> None:
        """Start the bias tests again."""
        self._mean_residual[:] = 0
        self._biased[:] = False

    def _correct_topology(
        self, fit: SolvedFit, phasors: Complexes, sigma: Floats, used: Mask
    ) -> SolvedFit:
        """Toggle suspect branches, the best first, while that lowers the cost. Return the fit."""
        fits_well = np.abs(fit.normalised[used]).max() <= self._limit
        if fits_well and (self._closed == self._reported).all():
            return fit
        candidates = self._suspect_branches(phasors, sigma)
        while candidates:
            trials: dict[int, SolvedFit] = {}
            for branch in candidates:
                closed = self._closed.copy()
                closed[branch] = not closed[branch]
                trial = self.fitter.fit(phasors, sigma, closed, used, self._ties)
                needed = self._needed_decrease(fit, branch)
                if isinstance(trial, SolvedFit) and trial.cost <= fit.cost - needed:
                    trials[branch] = trial
            best = min(trials, key=lambda branch: trials[branch].cost, default=None)
            if best is None:
                break
            self._closed[best] = not self._closed[best]
            candidates.remove(best)
            fit = trials[best]
            # The residuals of the wrong topology say nothing about biases.
            self.forget_biases()
        return fit

    def _needed_decrease(self, fit: SolvedFit, branch: int) -> float:
        """Return the decrease in cost that would show the branch's status to be wrong.

        Opening a branch that carries no current also removes the misfit of lasting errors.
        """
        model = self._model
        at_its_buses = (model.branch_of < 0) & np.isin(model.bus_of, model.network.ends[branch])
        affected = at_its_buses | (model.branch_of == branch)
        return _LEAST_COST_DECREASE + self._limit**2 * float(np.max(fit.usual_excess * affected))

    def _suspect_branches(self, phasors: Complexes, sigma: Floats) -> list[int]:
        """Return the branches whose measured currents contradict their estimated status.

        Both ends must do so, since one bad meter shows at one end only. To go back to the reported
        status, one end is enough.
        """
        model = self._model
        currents = np.flatnonzero(np.isfinite(phasors) & (model.branch_of >= 0))
        flowing = np.abs(phasors[currents]) > _NO_CURRENT * sigma[currents]
        contradicting = currents[flowing != self._closed[model.branch_of[currents]]]
        contradicted = np.zeros((len(self._closed), 2), dtype=bool)  # by branch and end
        contradicted[model.branch_of[contradicting], model.end_of[contradicting]] = True
        overruled = self._closed != self._reported
        suspect = contradicted.all(axis=1) | (contradicted.any(axis=1) & overruled)
        branches: list[int] = np.flatnonzero(suspect).tolist()
        return branches

    def _remove_gross_errors(
        self, fit: SolvedFit, phasors: Complexes, sigma: Floats, used: Mask
    ) -> tuple[SolvedFit, Mask]:
        """Return the fit after the largest normalised residual test, and the bad phasors."""
        gross = np.zeros(len(used), dtype=bool)
        for _ in range(_MOST_REMOVALS):
            sizes = np.abs(fit.normalised) * (used & ~gross)
            too_large = sizes > self._limits(fit)
            if not too_large.any():
                break
            gross[(sizes * too_large).argmax()] = True
            refit = self.fitter.fit(phasors, sigma, self._closed, used & ~gross, self._ties)
            if isinstance(refit, list):  # it is named, but a bus would be unobservable without it
                break
            fit = refit
        return fit, gross

    def _limits(self, fit: SolvedFit) -> Floats:
        """Return the largest normalised residual that each phasor may have."""
        limits: Floats = self._limit * np.sqrt(1 + fit.excess)
        if not self.noise.has_heavy_tails:
            return limits
        # An error of one sigma gives a normalised residual of sqrt(1 - leverage).
        shrinkage = np.maximum(fit.solver.normalising_factors * fit.solver.sigma, 1.0)
        # Noise is seldom that large twice in a row.
        return np.where(self._gross, limits, np.maximum(_RELAXED * limits, _HEAVY_TAIL / shrinkage))

    def _track_biases(self, fit: SolvedFit, valid: Mask) -> None:
        """Update the bias tests with the residuals of the `valid` phasors."""
        # Relative to the phasor's own direction, an error of gain or angle is constant.
        residual = fit.normalised * np.exp(-1j * np.angle(fit.predicted))
        residual /= np.maximum(np.abs(residual) / _LARGEST_RESIDUAL, 1.0)

        # Page's CUSUM test finds the end of a bias, which the average would be slow to show. It
        # sums the log likelihood ratio of no bias against a bias of the average's size.
        log_ratio = (np.abs(residual - self._mean_residual) ** 2 - np.abs(residual) ** 2) / 2
        cusum = np.maximum(self._recovery_cusum + log_ratio * valid, 0.0)
        self._recovery_cusum = cusum * self._biased
        self._mean_residual[self._recovery_cusum > _RECOVERED] = 0

        # Without a bias, the average has the variance w / (2 - w) for the weight w. Correlated
        # noise averages out more slowly, and what lasting errors add does not at all.
        self._mean_residual[valid] += _MEAN_WEIGHT * (residual - self._mean_residual)[valid]
        excess = np.minimum(fit.excess, _LARGEST_RESIDUAL**2)
        self._mean_excess += _MEAN_WEIGHT * valid * (excess - self._mean_excess)
        variance = min(_MEAN_WEIGHT / (2 - _MEAN_WEIGHT) / self.noise.weight, 1.0)
        sizes = np.abs(self._mean_residual) / np.sqrt(variance + self._mean_excess)
        self._biased &= sizes > _BIAS_RELEASE * self._limit
        unflagged_sizes = sizes * ~self._biased
        if unflagged_sizes.max() > self._limit + _BIAS_MARGIN:
            worst = unflagged_sizes.argmax()
            self._biased[worst] = True
            # The fit has spread this bias over other residuals, so their averages start again.
            smeared = ~self._biased & (sizes > _SMEARED_SHARE * sizes[worst])
            self._mean_residual[smeared] = 0
