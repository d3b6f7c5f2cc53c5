"""The weighted least-squares fit of one frame to a grid and its battery systems together.

Equation numbers are those of the battery paper; see docs/reference/references.md.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gridloop.core.arrays import Floats, Indices, Mask, wrap_angle
from gridloop.core.errors import OptionError
from gridloop.core.estimates import Estimate, Status
from gridloop.core.frames import Frame
from gridloop.core.signals import SMALLEST_SIGMA
from gridloop.estimators.failures import unobservable
from gridloop.estimators.numerics.bad_data import (
    MOST_SUSPECTS,
    largest_residual,
    normal_limit,
    normaliser,
)
from gridloop.estimators.numerics.iterated_ekf import Posterior, Prior, iterated_update
from gridloop.models.base import Model
from gridloop.models.battery.converters import STATES
from gridloop.models.battery.with_grid import BatteryGridModel

CURRENT = STATES.index("i")
"""The position of the current among a battery system's states, and among its signals."""

_BALANCE_SIGMA = 1e-5  # of the rated power: eq. (29) is exact, but its weight must be bounded
_LINK_SIGMA = 0.1  # of the DC link's rated voltage, where that replaces a measurement
# The signals that carry information about the dynamic states. Each sample of them is used once.
_CELL_SIGNALS = ("soc", "v1", "v2", "i", "v", "duty", "i_dc")
# The direction of the converters' losses follows the sign of the current for this many iterations,
# and is then fixed. Near zero current it could otherwise alternate for ever.
_FREE_DIRECTION_ITERATIONS = 3


def battery_grid(model: Model) -> BatteryGridModel:
    """Return the model if it is that of a grid with batteries. Raises `OptionError` if not."""
    if not isinstance(model, BatteryGridModel):
        raise OptionError(
            ("kind",), "this estimator needs a grid with batteries. For a grid alone, use 'wls'."
        )
    return model


def reads_any_of(model: Model, channels: Indices, signals: tuple[str, ...]) -> Mask:
    """Return for each channel whether its signal is `bess.NAME.` and one of `signals`."""
    endings = [model.channels[index].signal.rpartition(".")[2] for index in channels]
    return np.isin(endings, signals)


def root_variances(root: Floats) -> Floats:
    """Return the diagonal of the covariance S S', for its square root S."""
    variances: Floats = np.einsum("ij,ij->i", root, root)
    return variances


@dataclass(frozen=True)
class JointEstimate:
    """The result of a successful fit."""

    posterior: Posterior
    values: Floats
    """The model's outputs."""
    spread: Floats
    """A square root S of the outputs' covariance S S', shape (outputs, states)."""
    suspects: list[int]
    """The channels that were corrected or removed."""
    alarm: bool
    """Whether the test failed on a row that is no channel, such as a load forecast."""

    def variances(self) -> Floats:
        """Return the variance of each output."""
        return root_variances(self.spread)

    def diagnostics(self) -> dict[str, float]:
        """Return the last fit's count of iterations, and its sum of squared weighted residuals."""
        residual = self.posterior.residual
        return {"iterations": self.posterior.iterations, "cost": float(residual @ residual)}


class JointFit:
    """Fits the model's state to a frame and a prior, with the largest normalised residual test.

    The rows of the fit are, in this order:

    - the grid's meters, pseudo-measurements and constraints;
    - the batteries' channels;
    - each system's power balance, as a measurement of zero with a small sigma;
    - each DC link's rated voltage, which is used only if the state is unobservable without it.

    With a row's residual r = z - h(x) and its leverage K, the diagonal entry of the hat matrix:

        normalised residual = |r| / (sigma sqrt(1 - K))
        corrected reading   = z - r / (1 - K)    eq. (49)
    """

    def __init__(
        self,
        model: BatteryGridModel,
        false_alarms: float,
        ignored: Mask | None = None,
        *,
        sigma_scales: Floats | None = None,
    ) -> None:
        """`ignored` marks those of the model's `battery_channels` that the fit leaves out.

        `sigma_scales` has a factor on the stated sigma of each of the model's channels.
        """
        self._model = model
        meters = model.grid.meters
        grid_rows = len(meters.points)
        taken = slice(None) if ignored is None else ~ignored
        self._battery_channels = model.battery_channels[taken]
        # The row of the model's table for each row of the fit.
        self._rows = np.concatenate(
            [np.arange(grid_rows), model.battery_rows[taken], model.balance_rows, model.link_rows]
        )

        self.channel_of: Indices = np.full(len(self._rows), -1)
        """The channel of each row, or -1 if the row is no channel."""
        self._battery_rows = slice(grid_rows, grid_rows + len(self._battery_channels))
        self.channel_of[: len(meters.channels)] = meters.channels
        self.channel_of[self._battery_rows] = self._battery_channels
        self._is_channel = self.channel_of >= 0
        self._sigma_scales = np.ones(len(self._rows))
        if sigma_scales is not None:
            self._sigma_scales[self._is_channel] = sigma_scales[self.channel_of[self._is_channel]]
        # Channels and load forecasts are tested for bad data. Constraints are not.
        self._is_tested = self._is_channel | (np.arange(len(self._rows)) < meters.constraints.start)
        self.limit = normal_limit(int(self._is_channel.sum()), false_alarms)
        """The normalised residual above which a row counts as bad."""

        self._uses_samples_once = reads_any_of(model, self._battery_channels, _CELL_SIGNALS)
        self._last_sample_times = np.full(len(self._battery_channels), -np.inf)

        link_volts = np.array([data.dc_voltage for data in model.parameters.batteries.values()])
        batteries = model.batteries.values()
        rated_watts = np.array([cell.rated_voltage * cell.data.rated_current for cell in batteries])
        # The readings of the balances and the links, and the sigmas of all rows after the grid's.
        self._pseudo_readings = np.concatenate([np.zeros_like(link_volts), link_volts])
        self._system_sigma = np.concatenate(
            [
                np.maximum(model.sigma[self._battery_channels], SMALLEST_SIGMA),
                _BALANCE_SIGMA * rated_watts / (1e6 * model.parameters.base_mva),
                _LINK_SIGMA * link_volts,
            ]
        )
        self._used_rows = lru_cache(maxsize=32)(self._find_used_rows)
        self._last_state: Floats | None = None

    def fit(
        self, frame: Frame, prior: Prior, bad_data: str, tolerance: float = 0.1
    ) -> JointEstimate | Estimate:
        """Return the fit of this frame or, if it fails, the `Estimate` that reports the failure.

        `bad_data` says what to do with a bad reading: "correct", "remove" or "ignore". `tolerance`
        is the step at which the iteration ends, in standard deviations.
        """
        grid = self._model.grid
        closed = grid.closed(frame)
        grid_readings = grid.meters.readings(frame.values)
        readings = np.concatenate(
            [grid_readings, self._battery_readings(frame), self._pseudo_readings]
        )
        sigma = self._sigmas(frame)
        present = np.isfinite(readings)
        readings[~present] = 0.0
        start = self._first_state(frame)
        start[prior.states] = prior.mean

        tests_data = bad_data != "ignore"
        suspects: dict[int, None] = {}  # an ordered set
        for _ in range(MOST_SUSPECTS + 1):
            used, unknown = self._used_rows(closed.tobytes(), present.tobytes())
            if unknown:
                return unobservable(unknown, list(suspects))
            scale = used / sigma  # zero for a row that is not used
            try:
                with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                    posterior = self._iterate(readings, scale, closed, start, prior, tolerance)
            except (np.linalg.LinAlgError, ArithmeticError):
                if not tests_data or self._last_state is None:
                    break
                # A reading so wrong that the fit breaks down is also far from the last solution.
                residual, _ = self._linearise(readings, scale, closed, start, charging=None)
                row, _ = largest_residual(residual * self._is_channel)
                suspects[int(self.channel_of[row])] = None
                present[row] = False
                continue

            row, size = self._worst_row(posterior, scale, used & self._is_tested)
            passed = not tests_data or size <= self.limit
            forecast_is_bad = tests_data and size > self.limit and not self._is_channel[row]
            if passed or forecast_is_bad or len(suspects) == MOST_SUSPECTS:
                if not posterior.converged:
                    break
                self._last_state = posterior.state
                return self._estimate(posterior, list(suspects), alarm=forecast_is_bad)

            suspects[int(self.channel_of[row])] = None
            if bad_data == "correct":
                readings[row] -= sigma[row] * posterior.residual[row] / (1 - self._leverage[row])
            else:
                present[row] = False

        self._last_state = None
        return Estimate(
            status=Status.NOT_CONVERGED,
            message="the iteration did not converge",
            suspects=list(suspects),
        )

    def _battery_readings(self, frame: Frame) -> Floats:
        """Return the batteries' readings, with NaN for a sample of the cells that was used before.

        A filter would take each repetition of a held sample as new information.
        """
        times = frame.times[self._battery_channels]
        repeated = self._uses_samples_once & (times <= self._last_sample_times)
        self._last_sample_times = np.fmax(times, self._last_sample_times)
        return np.where(repeated, np.nan, frame.values[self._battery_channels])

    def _first_state(self, frame: Frame) -> Floats:
        """Return the state to start from: the last solution, if there is one."""
        if self._last_state is None:
            return self._model.initial_state(frame)
        return self._last_state.copy()

    def _sigmas(self, frame: Frame) -> Floats:
        """Return the sigma of each row."""
        stated = np.concatenate([self._model.grid.row_sigmas(frame), self._system_sigma])
        sigmas: Floats = stated * self._sigma_scales
        return sigmas

    def _worst_row(self, posterior: Posterior, scale: Floats, tested: Mask) -> tuple[int, float]:
        """Return the row of the largest normalised residual, and that residual's size."""
        self._leverage = posterior.leverage()
        return largest_residual(posterior.residual * normaliser(self._leverage, tested))

    def _predict(
        self, state: Floats, closed: Mask, charging: list[bool] | None
    ) -> tuple[Floats, Floats]:
        """Return h(x) and its Jacobian for the fit's rows. Keep the whole table for `_estimate`."""
        self._last_table = self._model.table(state, closed, charging)
        values, jacobian = self._last_table
        return values[self._rows], jacobian[self._rows]

    def _linearise(
        self,
        readings: Floats,
        scale: Floats,
        closed: Mask,
        state: Floats,
        charging: list[bool] | None,
    ) -> tuple[Floats, Floats]:
        """Return the residuals z - h(x) and the Jacobian, with each row multiplied by `scale`."""
        predicted, jacobian = self._predict(state, closed, charging)
        residual = readings - predicted
        angles = self._model.grid.meters.angles
        if len(angles):
            residual[angles] = wrap_angle(residual[angles])
        jacobian *= scale[:, None]
        return residual * scale, jacobian

    def _iterate(
        self,
        readings: Floats,
        scale: Floats,
        closed: Mask,
        start: Floats,
        prior: Prior,
        tolerance: float,
    ) -> Posterior:
        """Take Gauss-Newton steps from `start`, with no test for bad data."""
        charging: list[bool] = []
        iterations = 0

        def linearise(state: Floats) -> tuple[Floats, Floats]:
            nonlocal charging, iterations
            if iterations < _FREE_DIRECTION_ITERATIONS:
                charging = (state[self._model.columns[:, CURRENT]] < 0).tolist()
            iterations += 1
            return self._linearise(readings, scale, closed, state, charging)

        return iterated_update(linearise, start, prior, tolerance)

    def _estimate(self, posterior: Posterior, suspects: list[int], alarm: bool) -> JointEstimate:
        """Turn the fitted state into the model's outputs: the systems' signals, then the grid's."""
        model = self._model
        # The last table is from before the last step. Extrapolating it saves an evaluation.
        values, jacobian = self._last_table
        slopes = jacobian[model.signal_rows]
        signals = values[model.signal_rows] + slopes @ posterior.last_step
        log_voltages = posterior.state[: model.grid_states].view(complex)
        polar = model.grid.polar(np.exp(log_voltages))  # |V| and the angle of each bus in turn

        root = np.vstack([slopes @ posterior.root, posterior.root[: model.grid_states]])
        root[len(signals) :: 2] *= polar[::2, None]  # d|V| = |V| d(ln |V|)
        return JointEstimate(
            posterior=posterior,
            values=np.concatenate([signals, polar]),
            spread=root,
            suspects=suspects,
            alarm=alarm,
        )

    def _find_used_rows(self, closed: bytes, present: bytes) -> tuple[Mask, list[str]]:
        """Return the rows to use, and the states that they do not determine.

        The two masks come as bytes, so that the result can be cached.
        """
        meters = self._model.grid.meters
        statuses = np.frombuffer(closed, dtype=bool)
        used = np.frombuffer(present, dtype=bool).copy()
        used[: len(meters.points)] = meters.used(used[: len(meters.channels)], statuses)
        for uses_link_ratings in (False, True):
            used[-len(self._model.link_rows) :] = uses_link_ratings
            unknown = self._model.undetermined(self._rows[used], statuses)
            if not unknown:
                break
        return used, unknown
