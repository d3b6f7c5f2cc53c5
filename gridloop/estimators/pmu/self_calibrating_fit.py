"""Joins the cleaning of snapshots to the learning of lasting errors, and says what is to blame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gridloop.core.arrays import Complexes, Floats, Mask
from gridloop.core.errors import OptionError
from gridloop.estimators.numerics.bad_data import MOST_SUSPECTS
from gridloop.estimators.pmu.calibration import Observation
from gridloop.estimators.pmu.learning_fitter import LearningFitter
from gridloop.estimators.pmu.phasor_errors import PhasorErrors, states_errors
from gridloop.estimators.pmu.phasor_fit import SolvedFit, Ties
from gridloop.estimators.pmu.snapshot_cleaner import CleanedSnapshot, SnapshotCleaner
from gridloop.models.grid.model import GridModel

MOST_ERRORS = 4000
"""The most lasting errors that can be learned. Their covariance is a dense matrix."""

_PATIENCE = 5  # snapshots in a row with too many bad phasors, after which the model is doubted
_LARGEST_SCALE = 4.0  # errors of one kind that are this many tolerances raise the model alarm
_QUIET_EXCESS = 1.0  # the residuals with less excess variance show the noise


@dataclass(frozen=True)
class CheckedSnapshot:
    """One snapshot's fit, and all that was found in it."""

    fit: SolvedFit
    bad: Mask
    """The phasors that have a gross error or a bias."""
    wrong: Mask
    """The branches whose status is not the reported one."""
    noise_scale: float
    """The true sigmas of the noise divided by the stated ones, but at least 1."""
    error_scale: float = 1.0
    """The same for the lasting errors."""
    wrong_parameters: Sequence[str] = ()
    model_alarm: bool = False
    lasting_along: Floats | float = 0.0
    """The variance that the lasting errors add along each voltage, in pu^2."""
    lasting_across: Floats | float = 0.0
    """The same across each voltage."""


class SelfCalibratingFit:
    """Fits and cleans each snapshot. It learns the lasting errors if there is a reason to.

    One reason is a stated tolerance. Another is that the exact model has failed: several phasors
    are bad from the start, or very many are later. In the second case, learning also starts again.
    """

    def __init__(
        self, model: GridModel, tolerances: Mapping[str, float], false_alarms: float, memory: float
    ) -> None:
        self._model = model
        self._tolerances = tolerances
        self._false_alarms = false_alarms
        self._memory = memory
        self._cleaner = SnapshotCleaner(model, false_alarms)
        self._learner: LearningFitter | None = None
        self._has_fitted_well = False
        self._failures = 0  # in a row

        count = PhasorErrors(model, tolerances).count
        self._can_learn = count <= MOST_ERRORS
        if states_errors(model, tolerances):
            if not self._can_learn:
                raise OptionError(
                    ("kind",),
                    f"this grid and its PMUs have {count} lasting errors, but pmu-tracker can "
                    f"learn at most {MOST_ERRORS}. The kind wls allows for them on any grid",
                )
            self._start_learning()
            self._cleaner.noise.expects_heavy_tails = True

    def fit(
        self,
        phasors: Complexes,
        sigma: Floats,
        reported: Mask,
        time: float,
        ties: Ties | None = None,
    ) -> CheckedSnapshot | list[str]:
        """Return the snapshot at `time`, or the unobservable buses; see `SnapshotCleaner.clean`."""
        noise = self._cleaner.noise
        noise_scale = noise.scale
        cleaned = self._cleaner.clean(phasors, sigma * noise_scale, reported, ties)
        if isinstance(cleaned, list):
            return cleaned
        fit = cleaned.fit
        is_quiet = np.less(fit.excess, _QUIET_EXCESS)
        noise.update(fit.normalised, valid=(fit.normalised != 0) & is_quiet)

        has_failed = int(cleaned.bad.sum()) > MOST_SUSPECTS
        learner = self._learner
        if learner is None:
            checked = CheckedSnapshot(
                fit=fit,
                bad=cleaned.bad,
                wrong=cleaned.wrong,
                noise_scale=noise_scale,
                model_alarm=has_failed,
            )
        else:
            closed = reported ^ cleaned.wrong
            observation = Observation(
                phasors=phasors,
                sigma=fit.solver.sigma,
                closed=closed,
                used=fit.solver.used,
                bad=cleaned.bad,
                ties=ties,
            )
            fit = learner.take_in(observation, fit, time, noise.weight)
            if fit is not cleaned.fit:
                noise.interrupt()
            along, across = learner.variances(fit, closed)
            checked = CheckedSnapshot(
                fit=fit,
                bad=cleaned.bad | (learner.miscalibrated & np.isfinite(phasors)),
                wrong=cleaned.wrong,
                noise_scale=noise_scale,
                error_scale=learner.scale,
                wrong_parameters=learner.wrong_parameters,
                model_alarm=has_failed or learner.has_failed or learner.scale > _LARGEST_SCALE,
                lasting_along=along,
                lasting_across=across,
            )
        self._doubt_the_model(cleaned, has_failed)
        return checked

    def _doubt_the_model(self, cleaned: CleanedSnapshot, has_failed: bool) -> None:
        """Start learning, or start again, if that is due."""
        # One bad meter shows in one phasor, and a wrong parameter at both ends of its branch.
        self._has_fitted_well |= int(cleaned.bad.sum()) <= 1
        has_never_fitted = self._learner is None and not self._has_fitted_well
        self._failures = self._failures + 1 if has_failed or has_never_fitted else 0
        is_outdated = self._learner is not None and self._learner.is_outdated
        if self._can_learn and (self._failures >= _PATIENCE or is_outdated):
            self._start_learning()

    def _start_learning(self) -> None:
        self._learner = LearningFitter(
            self._model, self._tolerances, self._false_alarms, self._memory
        )
        self._cleaner.fitter = self._learner
        self._cleaner.forget_biases()
        self._cleaner.noise.interrupt()
        self._failures = 0
