"""Fits snapshots with the lasting errors that are learned so far, and decides when to learn."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gridloop.core.arrays import Complexes, Floats, Mask
from gridloop.estimators.pmu.calibration import Calibration, Observation
from gridloop.estimators.pmu.extrapolation import Extrapolation
from gridloop.estimators.pmu.phasor_fit import PhasorSolver, SolvedFit, Ties
from gridloop.models.grid.model import GridModel

# A block is learned once the mean excess variances of its residuals add up to this. With steady
# flows, each block is then this many times as long as all before it.
_WORTH_LEARNING = 2.0
_SHORTEST_BLOCK = 5  # snapshots; among as many, one with bad data stands out
_LONGEST_BLOCK = 100
_NEW_OPERATING_POINT = 5.0  # mean excess variance at which a snapshot is tried out at once
# Until the first block is learned, a gross parameter looks like bad data. A phasor that is removed
# then could never show it, so a residual must be this share of its phasor to count for one sigma.
_FIRST_SIGMA = 0.05
_CONFIRMED_SIGMA = 1.0  # the same for a current whose residual the branch's other end confirms
_END_MISMATCH = 0.25  # the share by which the two may differ for that
_SIGMA_LIFETIME = 25  # snapshots for which the variances of the lasting errors are kept
_EXCESS_LIFETIME = 5  # the same for the excess variances of the residuals
_HARMLESS_RESIDUAL = 4.5  # sigmas
_RECOVERY_SNAPSHOTS = 8  # in a row, that fit better without an instrument's gross error


class LearningFitter:
    """Stands in for a `PhasorFitter`. `memory` is the time in which evidence fades by 1/e, in s."""

    def __init__(
        self, model: GridModel, tolerances: Mapping[str, float], false_alarms: float, memory: float
    ) -> None:
        self._calibration = Calibration(model, tolerances, false_alarms)
        self._model = model
        self._memory = memory
        self.has_failed = False
        """Whether no errors were found that fit the last block."""
        self._block: list[Observation] = []
        self._block_excess = 0.0
        self._learned_at: float | None = None  # s
        self._extrapolation: tuple[bytes, Extrapolation] | None = None
        self._kept_excess: tuple[PhasorSolver, Floats] | None = None
        self._variances: tuple[bytes, Floats, Floats] | None = None
        self._recovery_runs = np.zeros(len(model.bus_of), dtype=int)

    @property
    def scale(self) -> float:
        """The size of the kind of error that exceeds its tolerances most, in units of those."""
        return self._calibration.posterior.scale

    @property
    def wrong_parameters(self) -> list[str]:
        """The paths of the parameters that have a gross error."""
        errors = self._calibration.errors
        gross = self._calibration.posterior.gross[: errors.first_instrument]
        return [errors.parameters.paths[index] for index in np.flatnonzero(gross)]

    @property
    def miscalibrated(self) -> Mask:
        """The phasors whose instrument has a gross error. They are corrected for it."""
        errors = self._calibration.errors
        gross = self._calibration.posterior.gross[errors.first_instrument :]
        phasors = np.zeros(len(self._recovery_runs), dtype=bool)
        phasors[errors.instruments[gross]] = True
        return phasors

    @property
    def is_outdated(self) -> bool:
        """Whether a gross error that was learned has ended."""
        return bool(self._recovery_runs.max() >= _RECOVERY_SNAPSHOTS)

    def fit(
        self, phasors: Complexes, sigma: Floats, closed: Mask, used: Mask, ties: Ties | None = None
    ) -> SolvedFit | list[str]:
        """Return what `PhasorFitter.fit` does, with the excess variance of each residual."""
        corrected = self._calibration.corrected(phasors)
        fit = self._calibration.fitter.fit(corrected, sigma, closed, used, ties)
        if isinstance(fit, list):
            return fit
        excess = usual = self._excess(fit, closed)
        if self._learned_at is None:
            excess = np.maximum(excess, self._first_excess(phasors, fit))
        return replace(fit, excess=excess, usual_excess=usual)

    def take_in(
        self, observation: Observation, fit: SolvedFit, time: float, weight: float
    ) -> SolvedFit:
        """Keep a cleaned snapshot, and learn if that is due. Return its fit after any learning.

        `weight` is the number of independent snapshots that one counts for.
        """
        self._watch_recovery(observation.phasors, fit.predicted)
        mean_excess = float(np.mean(fit.excess, where=observation.used))
        is_new = mean_excess > _NEW_OPERATING_POINT and self._block_excess < _NEW_OPERATING_POINT
        self._block.append(observation)
        self._block_excess += mean_excess * weight
        length = len(self._block)
        if length % _EXCESS_LIFETIME == 0:
            self._kept_excess = None
        if length % _SIGMA_LIFETIME == 0 or mean_excess > _NEW_OPERATING_POINT:
            self._variances = None

        if is_new and self._learned_at is None:
            self._calibration.try_out(observation)
        elif length >= _LONGEST_BLOCK or (
            length >= _SHORTEST_BLOCK and self._block_excess >= _WORTH_LEARNING and not is_new
        ):
            elapsed = 0.0 if self._learned_at is None else time - self._learned_at
            remembered = float(np.exp(-elapsed / self._memory))
            self.has_failed = not self._calibration.learn(self._block, weight, remembered)
            if not self.has_failed:
                self._learned_at = time
            self._block = []
            self._block_excess = 0.0
            self._extrapolation = None
        else:
            return fit
        self._variances = None
        refit = self._calibration.fitter.fit(
            self._calibration.corrected(observation.phasors),
            observation.sigma,
            observation.closed,
            observation.used,
            observation.ties,
        )
        assert isinstance(refit, SolvedFit)
        return refit

    def variances(self, fit: SolvedFit, closed: Mask) -> tuple[Floats, Floats]:
        """Return the variances that the lasting errors add along and across each voltage, in pu^2.

        They are the diagonal of K J P J' K', with the fit's gain K and the errors' covariance P.
        """
        solver = fit.solver
        if self._variances is None or self._variances[0] != closed.tobytes():
            jacobian = self._calibration.jacobian(closed)
            transposed = jacobian.transposed(jacobian.entries(fit.voltages, fit.predicted))
            slopes = transposed[:, solver.used] @ solver.gain.T
            aligned = np.ascontiguousarray(slopes * np.exp(-1j * np.angle(fit.voltages)))
            spread = self._calibration.posterior.spread(aligned.view(float).T)
            variances = np.einsum("ij,ij->i", spread, spread)
            self._variances = closed.tobytes(), variances[::2], variances[1::2]
        return self._variances[1:]

    def _first_excess(self, phasors: Complexes, fit: SolvedFit) -> Floats:
        """Return the excess variances that let the signs of a gross parameter pass as good data."""
        sizes = np.fmax(np.abs(phasors), np.abs(fit.predicted))
        # A wrong impedance gives opposite residuals at the branch's two ends. A bad meter does not.
        branch_of, end_of = self._model.branch_of, self._model.end_of
        currents = np.flatnonzero(branch_of >= 0)
        by_end = np.full((len(self._model.branches), 2), np.nan, dtype=complex)
        by_end[branch_of[currents], end_of[currents]] = (phasors - fit.predicted)[currents]
        agree = np.abs(by_end.sum(axis=1)) < _END_MISMATCH * np.abs(by_end).min(axis=1)
        shares = np.where((branch_of >= 0) & agree[branch_of], _CONFIRMED_SIGMA, _FIRST_SIGMA)
        excess: Floats = (shares * sizes / fit.solver.sigma) ** 2
        return excess

    def _excess(self, fit: SolvedFit, closed: Mask) -> Floats:
        """Return the excess variances. Those of an earlier snapshot do, if they decide nothing."""
        if (
            self._kept_excess is None
            or self._kept_excess[0] is not fit.solver
            or np.abs(fit.normalised).max() > _HARMLESS_RESIDUAL
        ):
            extrapolation = self._extrapolation_for(closed, fit.solver)
            self._kept_excess = fit.solver, extrapolation.excess(fit.solver, fit.voltages)
        return self._kept_excess[1]

    def _extrapolation_for(self, closed: Mask, solver: PhasorSolver) -> Extrapolation:
        key = closed.tobytes()
        if self._extrapolation is None or self._extrapolation[0] != key:
            self._extrapolation = key, Extrapolation(self._calibration, closed, solver)
        return self._extrapolation[1]

    def _watch_recovery(self, phasors: Complexes, predicted: Complexes) -> None:
        miscalibrated = self.miscalibrated
        if miscalibrated.any():
            corrected = self._calibration.corrected(phasors)
            is_better_raw = np.abs(phasors - predicted) < np.abs(corrected - predicted)
            self._recovery_runs = (self._recovery_runs + 1) * (miscalibrated & is_better_raw)
