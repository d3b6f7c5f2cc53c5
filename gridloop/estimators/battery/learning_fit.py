"""A joint fit of a grid and its batteries that learns the lasting errors of model and meters.

`gridloop.estimators.numerics.lasting_errors` states the posterior of the errors t. Each frame's
state x is fitted at the errors t0, which follow the learned ones in steps. All rows are whitened.
With their residuals r and Jacobians H = dh/dx and J = dh/dt, and the posterior N(t, P) that
includes this frame:

    K = (H' H)^-1 H'        E = J - H K J
    normalised residual_i = (r - E (t - t0))_i / sqrt(1 - (H K)_ii - (E P E')_ii)

So an error within its tolerance fails no test. The outputs y are then moved from t0 to t:

    A = dy/dt - dy/dx K J        y <- y + A (t - t0)        lasting covariance = A P A'
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Floats, Mask
from gridloop.core.frames import Frame
from gridloop.estimators.battery.blame import ErrorKinds, FrameResiduals, judged
from gridloop.estimators.battery.channel_errors import ChannelErrors
from gridloop.estimators.battery.joint_fit import (
    CURRENT,
    JointEstimate,
    JointFit,
    reads_any_of,
    root_variances,
)
from gridloop.estimators.battery.noise_watch import NoiseWatch
from gridloop.estimators.numerics.iterated_ekf import Posterior
from gridloop.estimators.numerics.lasting_errors import ErrorPosterior, Evidence
from gridloop.models.battery.converters import STATES
from gridloop.models.battery.system_errors import CorrectedTable, SystemErrors
from gridloop.models.battery.with_grid import DYNAMIC_STATES, BatteryGridModel

_MEMORY = 10_000.0  # s over which old evidence fades, since lines and meters drift
_EXACT_TOLERANCE = 2e-4  # of a converter's parameter that has none; it can then be named as gross
# Relative changes of a parameter or a ratio, between t0 and t.
_CORRECTED_CHANGE = 0.01  # beyond this, the equations are built again, which is slow
_LINEAR_CHANGE = 0.05  # beyond this, the frame's evidence is too nonlinear to keep
_LARGEST_CHANGE = 0.7  # t0 moves no further at once
_LEAST_SIGNAL = 5.0  # sigmas
_UNCHECKED = 10.0  # an error in a row counts as unseen if the test shows it so many times smaller
_MANY_SUSPECTS = 3  # so many bad readings at once point to the model


@dataclass(frozen=True)
class LearnedEstimate(JointEstimate):
    """A fit at the learned errors. Its `spread` holds only the effect of this frame's noise."""

    lasting_variances: Floats
    """The variance of each output that comes from what is still unknown of the lasting errors."""
    wrong_parameters: list[str]
    """The paths of the parameters that are far outside their tolerances."""
    model_alarm: bool
    """Whether more readings contradict the model than bad meters are likely to explain."""
    removed: list[int]
    """The channels that were left out, whether or not they are reported as `suspects`."""
    unchecked: list[int]
    """The channels that were used, but that no other reading checks."""


class _Trial(NamedTuple):
    """What a frame would teach, if the rows that it has left are sound."""

    learned: ErrorPosterior
    unchecked: Mask  # the rows that are used, but that no other checks
    table_slopes: Floats  # the Jacobian of the model's table by its errors
    absorbed: Floats  # U' H' J, with (H' H)^-1 = U U'
    passed: bool


class LearningFit(JointFit):
    """The fit, with the errors of `SystemErrors` and then those of `ChannelErrors`.

    It leaves out the channels that read a dynamic state, such as the SOC. Call `advance` between
    frames.
    """

    def __init__(self, model: BatteryGridModel, false_alarms: float, current_doubt: float) -> None:
        reads_dynamic_state = reads_any_of(model, model.battery_channels, STATES[:DYNAMIC_STATES])
        super().__init__(model, false_alarms, ignored=reads_dynamic_state)
        self._system = SystemErrors(model, _EXACT_TOLERANCE)
        self._meters = ChannelErrors(model, self._battery_channels, current_doubt)
        self._of_system = slice(len(self._system.names))
        self._of_meters = slice(len(self._system.names), None)
        self._error_channels = self._system.channels + [
            (channel,) for channel in self._meters.channels.tolist()
        ]
        self._kinds = self._error_kinds()
        grid_ratios = [name.endswith(" ratio") for name in self._system.names]
        self._is_ratio = np.concatenate([grid_ratios, self._meters.ratios.any(axis=0)])
        self.noise = NoiseWatch(model, self.channel_of, self.limit)
        """What has been learned of the noise, and which readings failed lately."""

        self._learned = ErrorPosterior(Evidence.none(len(self._error_channels)))
        self._retained = 1.0  # the share of its evidence that has not faded since
        self._point = np.zeros(len(self._error_channels))  # t0
        self._corrected: tuple[bytes, CorrectedTable] | None = None  # with its branch statuses

    def advance(self, dt: float) -> None:
        """Let `dt` seconds pass."""
        self._retained *= math.exp(-dt / _MEMORY)

    def calibrated(self, frame: Frame) -> Frame:
        """Return the frame with the learned errors taken out of the batteries' readings."""
        errors = self._learned.mean[self._of_meters]
        values = frame.values.copy()
        values[self._battery_channels] -= self._meters.offsets @ errors
        values[self._battery_channels] /= 1 + self._meters.ratios @ errors
        return replace(frame, values=values)

    def diagnostics(self) -> dict[str, float]:
        """Return what has been learned: the current meters' gains, and the scales of the errors."""
        ratios = self._meters.ratios @ self._learned.mean[self._of_meters]
        gains = {
            f"current_gain.{name}": 1 + ratios.item(position)
            for position, name in self._meters.ammeters.items()
        }
        noise_scale = float(self.noise.factors.max())
        return gains | {"error_scale": self._learned.scale, "noise_scale": noise_scale}

    def _error_kinds(self) -> ErrorKinds:
        of_row = np.array([np.isin(self.channel_of, own) for own in self._error_channels]).T
        is_current_gain = np.zeros(len(self._error_channels), dtype=bool)
        is_current_gain[self._of_meters] = self._meters.ratios[list(self._meters.ammeters)].any(0)
        return ErrorKinds(
            sizes=np.concatenate([self._system.exponents, self._meters.ratios.sum(axis=0)]),
            is_parameter=np.array([not channels for channels in self._error_channels]),
            is_current_gain=is_current_gain,
            of_row=of_row,
        )

    def _sigmas(self, frame: Frame) -> Floats:
        return super()._sigmas(frame) * self.noise.factors

    def _predict(
        self, state: Floats, closed: Mask, charging: list[bool] | None
    ) -> tuple[Floats, Floats]:
        if self._corrected is None or self._corrected[0] != closed.tobytes():
            table = CorrectedTable(self._system, self._point[self._of_system].copy(), closed)
            self._corrected = closed.tobytes(), table
        if charging is None:
            charging = (state[self._model.columns[:, CURRENT]] < 0).tolist()
        self._last_table = self._corrected[1].table(state, charging)
        values, jacobian = self._last_table
        predicted = values[self._rows]
        jacobian = jacobian[self._rows]

        errors = self._point[self._of_meters]
        gains = 1 + self._meters.ratios @ errors
        predicted[self._battery_rows] *= gains
        predicted[self._battery_rows] += self._meters.offsets @ errors
        jacobian[self._battery_rows] *= gains[:, None]
        return predicted, jacobian

    def _worst_row(self, posterior: Posterior, scale: Floats, tested: Mask) -> tuple[int, float]:
        """Test the rows against the lasting errors too, and keep the outcome for `_estimate`."""
        assert self._corrected is not None
        table_slopes = self._corrected[1].slopes()
        slopes = np.zeros((len(scale), len(self._point)))
        slopes[:, self._of_system] = table_slopes[self._rows]
        slopes[self._battery_rows, self._of_meters] = self._meters.slopes(self._battery_signals())
        slopes *= scale[:, None]
        # A signal that is mostly noise would pass for evidence on its meter's ratio.
        is_small = np.abs(self._last_table[0][self._rows]) * scale < _LEAST_SIGNAL
        slopes[is_small] *= ~self._is_ratio

        basis = posterior.jacobian @ posterior.root
        absorbed = basis.T @ slopes
        residuals = FrameResiduals(
            errors=self._point,
            residual=posterior.residual,
            visible=slopes - basis @ absorbed,
            leverage=root_variances(basis),
            tested=tested,
        )
        verdict = judged(residuals, self._learned, self._retained, self._kinds, self.limit)
        widening = (1 - residuals.leverage) * verdict.normaliser**2  # of each test's variance
        lasting = 1 - 1 / np.maximum(widening, 1.0)
        row, size = self.noise.worst_row(verdict.residual, verdict.normaliser, basis, lasting)
        if size > self.limit:
            self.noise.reject(row, size)
        self._trial = _Trial(
            learned=verdict.learned,
            unchecked=tested & ((verdict.normaliser == 0) | (verdict.normaliser > _UNCHECKED)),
            table_slopes=table_slopes,
            absorbed=absorbed,
            passed=size <= self.limit,
        )
        return row, size

    def _estimate(self, posterior: Posterior, suspects: list[int], alarm: bool) -> LearnedEstimate:
        """Learn from the frame if it passed the test, and correct the outputs by that."""
        fit = super()._estimate(posterior, suspects, alarm)
        trial = self._trial
        learned = trial.learned.revised(self.limit) if trial.passed else self._learned
        change = learned.mean - self._point
        sensitivity = -fit.spread @ trial.absorbed
        signal_rows = self._model.signal_rows
        sensitivity[: len(signal_rows), self._of_system] += trial.table_slopes[signal_rows]

        self._keep(learned)
        reported = self.noise.end_frame(suspects)
        gross = np.flatnonzero(learned.gross).tolist()
        biased = [channel for error in gross for channel in self._error_channels[error]]
        return LearnedEstimate(
            posterior=posterior,
            values=fit.values + sensitivity @ change,
            spread=fit.spread,
            suspects=list(dict.fromkeys(reported + biased)),
            alarm=alarm,
            lasting_variances=root_variances(learned.spread(sensitivity)),
            wrong_parameters=[
                self._system.names[error] for error in gross if self._kinds.is_parameter[error]
            ],
            model_alarm=len(reported) >= _MANY_SUSPECTS,
            removed=suspects,
            unchecked=self.channel_of[trial.unchecked].tolist(),
        )

    def _keep(self, learned: ErrorPosterior) -> None:
        """Keep the posterior if it is near t0, and move t0 towards it."""
        change = learned.mean - self._point
        largest = float(np.abs(self._kinds.sizes * change).max())
        if largest <= _LINEAR_CHANGE and learned is not self._learned:
            self._learned = learned
            self._retained = 1.0
        change *= _LARGEST_CHANGE / max(largest, _LARGEST_CHANGE)
        self._point[self._of_meters] += change[self._of_meters]
        if largest > _CORRECTED_CHANGE:
            self._point[self._of_system] += change[self._of_system]
            self._corrected = None

    def _battery_signals(self) -> Floats:
        """Return the fitted value of the signal that each of the batteries' channels reads."""
        signals: Floats = self._last_table[0][self._rows[self._battery_rows]]
        return signals
