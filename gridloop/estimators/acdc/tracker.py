"""An adaptive Kalman filter for a hybrid AC/DC grid, which tells bad data from sudden changes.

The state of `LinearProblem` is a random walk. At every frame, full prediction-error covariance
estimation (PECE) finds the predicted covariance from the recent innovations, with a lower bound:

    P_predicted >= P_last + 0.05^2 (H' H)^-1

The bound lets PECE work from the first frame, and keeps the gain above about 5 %.

PECE cannot foresee a sudden change, so a frame is fitted under up to three hypotheses:

0. Nothing sudden has happened.
1. The loads have changed: `LinearProblem.load_changes` is added to the predicted covariance.
2. Anything may have changed: the prediction is dropped, which leaves WLS.

Each fit removes bad data by the largest normalised residual test. A later hypothesis replaces an
earlier one if that fails the chi-square test, if it needs at least three more bad meters, or if it
alone blames a meter that was also blamed in the last frame.

The residuals of each block of ten frames go to `NoiseMonitor`. If tolerances are stated, they also
go to `Calibration`, which learns the lasting errors and corrects the readings for them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gridloop.core.arrays import Floats
from gridloop.core.estimates import Estimate, Estimator, Status
from gridloop.core.frames import Frame
from gridloop.core.options import Positive, PositiveSeconds
from gridloop.estimators.acdc.block import Block
from gridloop.estimators.acdc.calibration import Calibration
from gridloop.estimators.acdc.error_slopes import states_tolerances
from gridloop.estimators.acdc.kalman import Window
from gridloop.estimators.acdc.linear_problem import FrameRows, LinearProblem
from gridloop.estimators.acdc.noise import NoiseMonitor
from gridloop.estimators.acdc.snapshot import CHI_SQUARE_SIGNIFICANCE
from gridloop.estimators.failures import unobservable
from gridloop.estimators.numerics.bad_data import (
    MOST_SUSPECTS,
    FalseAlarms,
    chi_square_limit,
    normal_limit,
)
from gridloop.estimators.numerics.covariance_roots import inverse_root
from gridloop.estimators.numerics.kalman import KalmanUpdate, posterior_root
from gridloop.estimators.numerics.pece import InnovationWindow, full_form
from gridloop.models.acdc.model import acdc_of
from gridloop.models.base import Model

# The hypotheses, by their number in the diagnostic `change`.
_NO_CHANGE = 0
_LOAD_CHANGE = 1
_ANY_CHANGE = 2

_LEAST_PROCESS_NOISE = 0.05**2  # as a share of the covariance of one frame's WLS fit
_TOO_MANY_BAD = 3  # so many bad meters at once are less likely than a change that explains them
# The gain is already 1 at this size, and more would swamp the window's other directions.
_LARGEST_INNOVATION = 1e5  # sigmas
# A change that is seen in two successive frames is assumed to go on, too small to be detected.
_SETTLING_FRAMES = 3
_RELINEARISATIONS = 2  # of the converters' losses, after a change
_ABSURD_COST = 100.0  # times the chi-square limit; nothing is learned from such a frame


class _Fit(NamedTuple):
    """A frame's update under one hypothesis, and the groups of rows that it removed as bad."""

    update: KalmanUpdate
    bad_groups: list[int]
    rows: FrameRows
    """The frame's rows, without any correction for lasting errors."""


class AcDcTracker(Estimator):
    """A Kalman filter with full PECE at every frame, zero injections and all converter equations.

    Its diagnostics are `cost`, the chi-square statistic of the innovations, and `change`, which is
    0 for no sudden change, 1 for a change of the loads, and 2 for any other change or a start.
    `noise_scale` is the learned factor on the stated noise. If tolerances are stated, it learns the
    lasting errors of the model and the meters, and `error_scale` is the factor on the tolerances.
    """

    def __init__(
        self,
        model: Model,
        *,
        window: Window = 500,
        false_alarms: FalseAlarms = 0.001,
        converter_sigma: Positive = 2e-4,
        memory: PositiveSeconds = 60.0,
    ) -> None:
        """The options are:

        - `window`: the number of frames from whose innovations the predicted covariance is
          estimated (PECE).
        - `false_alarms`: the share of frames without bad data in which the residual test may
          remove a reading.
        - `converter_sigma`: the standard deviation of the error in the converter equations, in
          per unit.
        - `memory`: the time constant with which the evidence on lasting errors is forgotten, in
          seconds.
        """
        grid = acdc_of(model)
        self._model = grid
        self.outputs = grid.outputs
        problem = LinearProblem(grid, converter_sigma)
        self._problem = problem
        self._output_rows = grid.output_rows @ problem.spread
        self._load_change_covariance = problem.load_changes()
        self._innovations = InnovationWindow(window, len(problem.groups))
        self._residual_limit = normal_limit(len(problem.groups), false_alarms)
        self._window = window
        self._noise = NoiseMonitor(false_alarms / len(problem.groups))
        self._calibration: Calibration | None = None
        if states_tolerances(grid):
            self._calibration = Calibration(grid, problem, self._residual_limit, memory)
        self._block = self._new_block()

        flat_start = np.linalg.lstsq(problem.spread, grid.flat_voltages(), rcond=None)[0]
        self._state: Floats = flat_start.astype(float)
        self._root: Floats | None = None  # of the covariance; None if there is no prediction
        self._last_bad_groups: set[int] = set()
        self._changed_last_frame = False
        self._settling_frames_left = 0

    def step(self, frame: Frame) -> Estimate:
        """Update under the simplest hypothesis that explains the frame."""
        frame, absurd = self._model.screened(frame)
        rows = self._problem.of(frame, self._state)
        undetermined = self._problem.undetermined(rows.used.tobytes())
        if undetermined:
            return unobservable(undetermined)
        try:
            fit, change = self._best_fit(frame, rows)
            self._state = self._state + fit.update.change
            self._root = fit.update.root
            self._learn(frame, fit)
        except np.linalg.LinAlgError:
            self._root = None
            return Estimate(
                status=Status.NOT_CONVERGED, message="the gain matrix is ill-conditioned"
            )
        estimate = self._estimate(fit, change, absurd)
        self._last_bad_groups = set(fit.bad_groups)
        self._count_settling(change != _NO_CHANGE)
        return estimate

    def _estimate(self, fit: _Fit, change: int, absurd: list[int]) -> Estimate:
        values = self._output_rows @ self._state
        sigma = fit.update.sigma(self._output_rows)
        groups = [group for group in fit.bad_groups if self._is_blamed(group, fit.update)]
        model_alarm = len(fit.bad_groups) >= MOST_SUSPECTS
        diagnostics = {"cost": fit.update.cost, "change": change, "noise_scale": self._noise.scale}
        wrong_parameters: list[str] = []
        suspects: list[int] = []
        if calibration := self._calibration:
            values += calibration.output_correction()
            sigma = np.sqrt(sigma**2 + calibration.output_variance)
            groups += calibration.held
            model_alarm |= calibration.is_contradicted
            diagnostics["error_scale"] = calibration.posterior.scale
            wrong_parameters, suspects = calibration.gross_errors()
        suspects += [channel for group in groups for channel in self._problem.channels(group)]
        return Estimate(
            values,
            sigma=sigma,
            suspects=list(dict.fromkeys(absurd + suspects)),
            wrong_parameters=wrong_parameters,
            model_alarm=model_alarm,
            diagnostics=diagnostics,
        )

    def _is_blamed(self, group: int, update: KalmanUpdate) -> bool:
        """Return whether a removed meter is bad, or only gave a lone outlier of heavy tails."""
        rows = self._problem.groups == group
        sizes = np.abs(update.residual[rows]) / np.sqrt(1 + update.leverage[rows])
        return group in self._last_bad_groups or sizes.max() >= self._noise.outlier_limit

    def _learn(self, frame: Frame, fit: _Fit) -> None:
        """Add the frame's residuals to the block, and learn from the block when it is full."""
        if self._calibration:
            self._calibration.release(fit.rows, self._state, fit.update.root)
        if fit.update.cost > _ABSURD_COST * _cost_limit(fit.rows):
            return
        # A reading that stays wrong may only lack its calibration, so the block decides on it.
        included = fit.rows.used.copy()
        for group in set(fit.bad_groups) - self._last_bad_groups:
            included[self._problem.groups == group] = False
        block = self._block
        block.add(fit.rows, self._state, self._error_slopes(), included)
        if not block.is_full:
            return
        self._block = self._new_block()
        if self._problem.undetermined((block.counts > 0).tobytes()):
            return
        self._noise.add(block, self._problem.is_reading)
        self._problem.noise_scale = self._noise.scale
        if calibration := self._calibration:
            already_held = set(calibration.held)
            self._state = self._state + calibration.fit_block(frame.time, block)
            if not already_held.issuperset(calibration.held):
                self._root = None  # the prediction contains the error of a newly held meter

    def _error_slopes(self) -> Floats:
        no_errors = np.zeros((len(self._problem.groups), 0))
        return self._calibration.slopes if self._calibration else no_errors

    def _new_block(self) -> Block:
        rows, errors = self._error_slopes().shape
        return Block(rows, len(self._problem.states), errors)

    def _count_settling(self, has_changed: bool) -> None:
        """Start the settling time after changes in two successive frames, or count it down."""
        if self._settling_frames_left:
            self._settling_frames_left -= 1
            self._changed_last_frame = False
            return
        if has_changed and self._changed_last_frame:
            self._settling_frames_left = _SETTLING_FRAMES
        self._changed_last_frame = has_changed

    def _best_fit(self, frame: Frame, rows: FrameRows) -> tuple[_Fit, int]:
        """Return the chosen fit and its hypothesis, and add the innovation to PECE's window."""
        if self._root is None:
            first = self._fit_after_change(frame, rows, None)
            if better_rows := self._recalibrate(frame, first, _ANY_CHANGE):
                first = self._fit_after_change(frame, better_rows, None)
            return first, _ANY_CHANGE
        readings = self._readings(rows)
        root, predicted_covariance = self._pece(readings.design, self._root)

        def prediction_under(hypothesis: int) -> Floats | None:
            if hypothesis == _NO_CHANGE:
                return predicted_covariance()
            if hypothesis == _LOAD_CHANGE:
                return predicted_covariance() + self._load_change_covariance
            return None

        def fit_under(hypothesis: int) -> _Fit:
            if hypothesis == _NO_CHANGE:
                return self._fit(root, readings, rows)
            return self._fit_after_change(frame, rows, prediction_under(hypothesis))

        cost_limit = _cost_limit(readings)
        change = _LOAD_CHANGE if self._settling_frames_left else _NO_CHANGE
        best = fit_under(change)
        for hypothesis in (_LOAD_CHANGE, _ANY_CHANGE):
            if self._is_plausible(best, cost_limit):
                break
            rival = fit_under(hypothesis)
            if best.update.cost > cost_limit or self._explains_bad_data(rival, best):
                best = rival
                change = hypothesis
        if better_rows := self._recalibrate(frame, best, change):
            best = self._fit_after_change(frame, better_rows, prediction_under(change))
            readings = self._readings(best.rows)

        if change == _NO_CHANGE:
            innovation = (readings.values - readings.design @ self._state) * best.update.kept
        else:
            # PECE then follows closely in this direction, where the rest of the change will come.
            innovation = readings.design @ best.update.change
        excess = float(np.linalg.norm(innovation)) / _LARGEST_INNOVATION
        self._innovations.add(innovation / max(1.0, excess))
        return best, change

    def _recalibrate(self, frame: Frame, fit: _Fit, change: int) -> FrameRows | None:
        """Linearise the lasting errors at the fit, and fit them to this frame if need be.

        In that case, return the frame's rows with the losses at the currents that were found.
        """
        calibration = self._calibration
        if calibration is None:
            return None
        state = self._state + fit.update.change
        calibration.linearise(state)
        if change == _ANY_CHANGE:
            state = calibration.rough_state(fit.rows)
        elif not calibration.has_moved(fit.rows):
            return None
        state, shift = calibration.fit_frame(frame, state)
        self._state = self._state + shift
        return self._problem.of(frame, state)

    def _readings(self, rows: FrameRows) -> FrameRows:
        """Return the rows to filter: corrected for lasting errors, and without the held meters."""
        if self._calibration is None:
            return rows
        return self._calibration.without_held(self._calibration.corrected(rows))

    def _is_plausible(self, fit: _Fit, cost_limit: float) -> bool:
        """Return whether a fit passes the chi-square test, with few bad meters, all of them new."""
        return (
            fit.update.cost <= cost_limit
            and len(fit.bad_groups) < _TOO_MANY_BAD
            and self._last_bad_groups.isdisjoint(fit.bad_groups)
        )

    def _explains_bad_data(self, rival: _Fit, fit: _Fit) -> bool:
        """Return whether the rival clears many of the fit's bad meters, or a repeated one."""
        if len(fit.bad_groups) - len(rival.bad_groups) >= _TOO_MANY_BAD:
            return True
        cleared = set(fit.bad_groups) - set(rival.bad_groups)
        return not cleared.isdisjoint(self._last_bad_groups)

    def _pece(self, design: Floats, last_root: Floats) -> tuple[Floats, Callable[[], Floats]]:
        """Return a root of the updated covariance, and a function that gives the predicted one.

        With H' H = U' U, the coordinates U x give one frame's WLS fit the covariance I. There the
        lower bound means that the innovations have at least the covariance
        B = (1 + 0.05^2) I + U P_last U'. Whitening by W, with W W' = B^-1, turns that into the
        usual PECE problem. From its solution V diag(d) V':

            D = W V diag(d) V' W'
            updated covariance = U^-1 (I - D) U^-T
            predicted covariance = U^-1 (D^-1 - I) U^-T

        The last is costly and seldom needed, so it is computed on demand.
        """
        fit_root = inverse_root(design.T @ design)  # U^-1
        identity = np.eye(len(fit_root))
        scaled_root, _ = lapack.dtrtrs(fit_root, last_root)
        bound = (1 + _LEAST_PROCESS_NOISE) * identity + scaled_root @ scaled_root.T
        whitening = inverse_root(bound)
        sample_covariance = self._innovations.seen_through(design @ (fit_root @ whitening))
        if self._calibration and 0 < self._innovations.count < self._window:
            # With the lasting errors apart, the noise is too small to hide the loads' movements
            # while the window fills.
            sample_covariance *= self._window / self._innovations.count
        vectors, precisions = full_form(sample_covariance)
        precision_root = whitening @ vectors * np.sqrt(precisions)
        precision = precision_root @ precision_root.T  # D
        root = fit_root @ np.linalg.cholesky(identity - precision)
        return root, lambda: fit_root @ (np.linalg.inv(precision) - identity) @ fit_root.T

    def _fit(self, root: Floats, readings: FrameRows, rows: FrameRows) -> _Fit:
        """Update with `_readings(rows)` and a root of the updated covariance; remove bad data."""
        innovation = readings.values - readings.design @ self._state
        update = KalmanUpdate(root, readings.design, innovation)
        bad = update.remove_bad_data(self._residual_limit, self._problem.groups, MOST_SUSPECTS)
        return _Fit(update=update, bad_groups=bad, rows=rows)

    def _fit_after_change(self, frame: Frame, rows: FrameRows, predicted: Floats | None) -> _Fit:
        """Fit with this predicted covariance, or with no prediction.

        The currents have changed, so the fit is repeated with the losses at the new ones.
        """

        def fit_of(rows: FrameRows) -> _Fit:
            readings = self._readings(rows)
            information = readings.design.T @ readings.design
            if predicted is None:
                return self._fit(inverse_root(information), readings, rows)
            return self._fit(posterior_root(predicted, information), readings, rows)

        fit = fit_of(rows)
        for _ in range(_RELINEARISATIONS):
            fit = fit_of(self._problem.of(frame, self._state + fit.update.change))
        return fit


def _cost_limit(rows: FrameRows) -> float:
    return chi_square_limit(int(rows.used.sum()), CHI_SQUARE_SIGNIFICANCE)
