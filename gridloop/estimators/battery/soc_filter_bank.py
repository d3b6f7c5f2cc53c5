"""A Gaussian sum filter for a battery's state of charge (SOC), from its voltage and current.

Where the open-circuit voltage (OCV) is nearly flat, a single extended Kalman filter (EKF) may
linearise far from the truth, and settle on a wrong SOC with a small variance. So a bank of EKFs
starts from SOCs all over the range. Each is weighted by its innovations e, of variance S:

    weight <- weight S^(-k / 2) exp(-e^2 / (2 S))

With k = 1 that is the likelihood, which is used if the model's voltage is exact. A real cell's
misfit is smoother than its noise model. The factor in S would then favour the filters on the flat
of the curve in every step, whether they fit or not, until they outweigh the true one. So for a real
cell, k is the share of the misfit that is new since the last reading, and at least 0.1.

Each EKF also estimates the errors of the battery's model; `bank_prior` lists the states. With the
measured current i, and b0 of `Battery.transition`, they move as follows:

    SOC        <- SOC + b0 ((1 + GAIN) i + OFFSET rated_current)
    Vj         <- aj Vj + (1 - aj) rj ((1 + Rj) i + OFFSET rated_current), for j = 1, 2
    HYSTERESIS <- s HYSTERESIS - (1 - s) sign(i)

    aj = exp(-dt / (rj cj exp(TAUj)))        s = exp(-|b0 i| / hysteresis_charge)

MISFIT and SURFACE are first-order Gauss-Markov processes, and the errors of the parameters are slow
random walks. The terminal voltage is

    v = OCV(SOC + SURFACE) - V1 - V2 - r0 (1 + R0) i + hysteresis HYSTERESIS + MISFIT + BIAS
"""

import math
from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.estimators.battery.bank_prior import (
    BIAS,
    GAIN,
    HYSTERESIS,
    MISFIT,
    OFFSET,
    R0,
    R1,
    R2,
    RESISTANCES,
    SOC,
    STATE_COUNT,
    SURFACE,
    TAU1,
    TAU2,
    TIME_CONSTANTS,
    TRUSTS_START,
    V1,
    V2,
    BatteryUncertainty,
    doubted_errors,
    initial_filters,
    parameter_covariance,
)
from gridloop.estimators.battery.bank_prior import Share as Share
from gridloop.estimators.battery.ekf import unknown_current
from gridloop.estimators.battery.meters import MeterReading
from gridloop.estimators.battery.stated_errors import StatedErrors
from gridloop.estimators.numerics.kalman import scalar_update
from gridloop.models.battery.cell import Battery, BatteryModelData, SocTable

_CELL = slice(SOC, V2 + 1)  # the states of `Battery`
_BRANCHES = slice(V1, V2 + 1)
_LINEAR = slice(V1, BIAS + 1)  # the states in which the terminal voltage is linear
_BOUNDS = {
    SOC: (0.0, 1.0),
    HYSTERESIS: (-1.0, 1.0),
    **dict.fromkeys((R0, R1, R2), (-0.95, math.inf)),
    **dict.fromkeys((TAU1, TAU2), (-2.0, 2.0)),
}
_LOWEST, _HIGHEST = np.transpose(
    [_BOUNDS.get(state, (-math.inf, math.inf)) for state in range(STATE_COUNT)]
)
_SIGMA_POINTS = math.sqrt(3) * np.array([[-1.0], [0.0], [1.0]])  # Gauss-Hermite, of order 3
_LEAST_SOC_VARIANCE = 1e-10  # keeps those points apart

# The next six describe a real cell: one whose model's voltage has an error.
_CORRELATION_SOC = 0.1  # MISFIT and SURFACE lose their correlation over this change of SOC,
_CORRELATION_TIME = 3600.0  # or over this time, in s
_SURFACE_SIGMA = 0.03
_R0_SCATTER = 0.1  # relative; the drop over r0 is not linear in the current
_RESISTANCE_CHANGE = 0.3  # relative, over a whole charge or discharge, with the SOC and the heat
_LEAST_NOVELTY = 0.1  # the least k

_DRIFT_TIME = 3e6  # s in which a parameter may drift by its whole sigma
_OUTLIER = 4.0  # sigmas; a reading further than this from a filter is given less weight
_SUSPECT = 5.0  # sigmas; a reading further than this from every filter is reported
_ABSURD = 1e6  # sigmas; such a reading is ignored, since its powers could overflow
_GROSS = 5.0  # tolerances; a resistance that is further off is reported
_LEAST_DETERMINED = 0.25  # the share of its prior variance that must be gone before that test
_BIAS_GROWTH = 1.5  # a lasting variance that grows by less has only moved with the operating point


class _Prediction(NamedTuple):
    """What each filter expects of a reading."""

    values: Floats  # (filters,)
    design: Floats  # H, (filters, 14)
    variances: Floats  # H P H', (filters,)
    curvature_variances: Floats | float = 0.0  # of what H leaves out


class SocFilterBank:
    """The bank of filters for one battery.

    In each step, call `predict`, then `read_current`, then `read_voltage` or `read_soc`. The means
    have the shape (filters, 14), and the covariances (filters, 14, 14).
    """

    def __init__(
        self,
        battery: Battery,
        doubts: BatteryUncertainty,
        stated: StatedErrors = StatedErrors(),  # noqa: B008
    ) -> None:
        data = battery.data
        assert isinstance(data, BatteryModelData)
        self._battery = battery
        self._data = data
        self._branch_resistances = np.array([data.r1, data.r2])
        self._time_constants = self._branch_resistances * [data.c1, data.c2]
        self._misfit_variance = data.voltage_sigma**2 + stated.curves**2
        self._tolerances = [sigma or doubts.resistance for sigma in stated.resistances]
        doubted = doubted_errors(data, stated, doubts)
        self._prior_variances = [sigma**2 for sigma in doubted.resistances]
        self._drift = parameter_covariance(data, doubted) / _DRIFT_TIME

        self._weights, self._means, self._covariances = initial_filters(data, stated, doubts)
        self._log_weights = np.log(self._weights)
        self._bias_variance = self._misfit_variance + stated.voltmeter**2  # before any reading
        self._covariances[:, MISFIT, MISFIT] = self._misfit_variance
        self._covariances[:, BIAS, BIAS] = self._bias_variance
        self._transitions = np.tile(np.eye(STATE_COUNT), (len(self._weights), 1, 1))

        self._current: MeterReading | None = None
        self._current_age = 0.0  # s since the current was read
        self._misfit_correlation = 0.0  # with the misfit in the last reading of the voltage
        self._expected_voltage: _Prediction | None = None  # until the filters change

    def predict(self, dt: float) -> None:
        """Advance every filter by `dt` seconds, at the current that was read last."""
        data = self._data
        means = self._means
        current, current_variance = self._current or unknown_current(self._battery)
        _, input_gain = self._battery.transition(dt, current)
        soc_change = input_gain.item(SOC) * current
        hysteresis_decay = math.exp(-abs(soc_change) / data.hysteresis_charge)
        correlation = math.exp(-abs(soc_change) / _CORRELATION_SOC - dt / _CORRELATION_TIME)
        exponents = dt / self._time_constants * np.exp(-means[:, TIME_CONSTANTS])
        decays = np.exp(-exponents)
        branch_gains = self._branch_resistances * (1 - decays)
        offsets = means[:, OFFSET] * data.rated_current
        branch_currents = (1 + means[:, R1 : R2 + 1]) * current + offsets[:, None]
        settled = self._branch_resistances * branch_currents
        unsettled = decays * (means[:, _BRANCHES] - settled)

        transitions = self._transitions
        transitions[:, SOC, GAIN] = soc_change
        transitions[:, SOC, OFFSET] = input_gain[SOC] * data.rated_current
        transitions[:, _BRANCHES, OFFSET] = branch_gains * data.rated_current
        _diagonals(transitions, V1, V1)[:] = decays
        _diagonals(transitions, V1, R1)[:] = branch_gains * current
        _diagonals(transitions, V1, TAU1)[:] = exponents * unsettled
        transitions[:, HYSTERESIS, HYSTERESIS] = hysteresis_decay
        transitions[:, MISFIT, MISFIT] = correlation
        transitions[:, SURFACE, SURFACE] = correlation

        variances = np.zeros(STATE_COUNT)
        variances[_CELL] = self._battery.noise(self._weights @ means, dt) ** 2
        variances[BIAS] = self._bias_variance * dt / _DRIFT_TIME
        if self._misfit_variance:
            variances[RESISTANCES] = _RESISTANCE_CHANGE**2 * abs(soc_change)
            variances[MISFIT] = self._misfit_variance * (1 - correlation**2)
            variances[SURFACE] = _SURFACE_SIGMA**2 * (1 - correlation**2)
        noise = np.diag(variances) + self._drift * dt
        # A current that has not been read for a while may be off by its rating, in the same
        # direction all that time. The variance of the charge then grows with the square of the age.
        current_variance += 2 * data.rated_current**2 * self._current_age / dt
        noise[_CELL, _CELL] += current_variance * input_gain[:, None] * input_gain
        self._covariances = transitions @ self._covariances @ transitions.swapaxes(1, 2).copy()
        self._covariances += noise

        means[:, SOC] += soc_change * (1 + means[:, GAIN]) + input_gain[SOC] * offsets
        means[:, _BRANCHES] = settled + unsettled
        means[:, HYSTERESIS] *= hysteresis_decay
        means[:, HYSTERESIS] -= math.copysign(1 - hysteresis_decay, current)
        means[:, MISFIT] *= correlation
        means[:, SURFACE] *= correlation
        self._current_age += dt
        self._misfit_correlation *= correlation
        self._expected_voltage = None

    def read_current(self, current: float, variance: float) -> None:
        """Set the current in A, for the voltage of this step and for the next prediction."""
        if self._current is None:
            # The battery may have carried a current before the run, and charged its RC branches.
            data = self._data
            earlier_current = abs(current) + 0.01 * data.rated_current
            self._covariances[TRUSTS_START:, V1, V1] += (data.r1 * earlier_current) ** 2
            self._covariances[TRUSTS_START:, V2, V2] += (data.r2 * earlier_current) ** 2
        self._current = MeterReading(current, variance)
        self._current_age = 0.0
        self._expected_voltage = None

    def recalibrate(self, variance: float) -> None:
        """Set the variance of the lasting error of the voltage's readings, in V^2.

        It falls from V to V' when a learned error is taken out of the readings. What is left is

            BIAS' = (V' / V) BIAS + w, with var(w) = V' (1 - V' / V)
        """
        new = variance + self._misfit_variance
        old = self._bias_variance
        if old <= new <= _BIAS_GROWTH * old:
            return
        kept = new / old if new < old else 1.0
        self._means[:, BIAS] *= kept
        self._covariances[:, BIAS] *= kept
        self._covariances[:, :, BIAS] *= kept
        self._covariances[:, BIAS, BIAS] += new - kept**2 * old
        self._bias_variance = new
        self._expected_voltage = None

    def read_voltage(self, voltage: float, variance: float) -> bool:
        """Update with a terminal voltage in V. Return whether some filter finds it plausible."""
        assert self._current is not None
        r0 = self._data.r0
        variance += r0**2 * self._current.variance
        novelty = 1.0
        if self._misfit_variance:
            # A real cell's misfit also has a white part, taken to be as large as the lasting one.
            variance += self._misfit_variance + (_R0_SCATTER * r0 * self._current.value) ** 2
            novelty = max(1 - self._misfit_correlation**2, _LEAST_NOVELTY)
        self._misfit_correlation = 1.0
        return self._update(self._voltages(), voltage, variance, novelty)

    def read_soc(self, soc: float, variance: float) -> bool:
        """Update with a measured SOC. Return whether some filter finds it plausible."""
        design = np.zeros_like(self._means)
        design[:, SOC] = 1
        expected = _Prediction(self._means[:, SOC], design, self._covariances[:, SOC, SOC])
        return self._update(expected, soc, variance, novelty=1.0)

    def estimate(self) -> tuple[Floats, Floats]:
        """Return the mean and the variance of each state over the whole bank, shape (14,) each."""
        mean = self._weights @ self._means
        within_filters = self._covariances.diagonal(axis1=1, axis2=2)
        between_filters = (self._means - mean) ** 2
        return mean, self._weights @ (within_filters + between_filters)

    def voltage(self) -> tuple[float, float]:
        """Return the mean and the variance of the voltage's reading that the bank predicts."""
        expected = self._voltages()
        mean = self._weights @ expected.values
        between_filters = (expected.values - mean) ** 2
        current_variance = self._current.variance if self._current else 0.0
        from_current = self._data.r0**2 * current_variance
        variance = self._weights @ (expected.variances + between_filters) + from_current
        return float(mean), float(variance)

    def wrong_resistances(self, mean: Floats, variance: Floats) -> list[str]:
        """Return the resistances that are far outside their tolerances, by the bank's `estimate`.

        With the prior variance P0, the readings alone give a relative error and its variance:

            error = mean P0 / (P0 - variance)        its variance = variance P0 / (P0 - variance)

        That error is moved towards 0 by two of its sigmas, and ln(1 + error) is tested.
        """
        wrong = []
        estimates = zip(mean[RESISTANCES].tolist(), variance[RESISTANCES].tolist(), strict=True)
        for index, (own_mean, own_variance) in enumerate(estimates):
            determined = 1 - own_variance / self._prior_variances[index]
            if determined < _LEAST_DETERMINED:
                continue
            doubt = 2 * math.sqrt(abs(own_variance) / determined)
            error = math.copysign(max(abs(own_mean) / determined - doubt, 0.0), own_mean)
            limit = math.exp(_GROSS * self._tolerances[index])
            if not 1 / limit < 1 + error < limit:
                wrong.append(f"r{index}")
        return wrong

    def _voltages(self) -> _Prediction:
        """Return each filter's terminal voltage.

        The OCV is linearised statistically, over the filter's spread of SOCs. A tangent would be
        far off at the curve's knees, and at the corners of a table.
        """
        if self._expected_voltage:
            return self._expected_voltage
        means = self._means
        soc_variances = self._covariances[:, ::SURFACE, ::SURFACE].sum(axis=(1, 2))
        steps = _SIGMA_POINTS * np.sqrt(np.maximum(soc_variances, _LEAST_SOC_VARIANCE))
        socs = means[:, SOC] + means[:, SURFACE] + steps
        below, middle, above = self._battery.open_circuits(socs.ravel())[0].reshape(socs.shape)
        curvature = (below + above - 2 * middle) / 6
        drop = self._data.r0 * (self._current.value if self._current else 0.0)
        hysteresis = self._data.hysteresis

        design = np.zeros_like(means)
        design[:, SOC] = design[:, SURFACE] = (above - below) / (2 * steps[-1])
        design[:, _BRANCHES] = -1.0
        design[:, R0] = -drop
        if isinstance(hysteresis, SocTable):
            design[:, HYSTERESIS] = np.interp(means[:, SOC], hysteresis.soc, hysteresis.volts)
        else:
            design[:, HYSTERESIS] = hysteresis
        design[:, MISFIT : BIAS + 1] = 1.0
        linear_terms = np.einsum("ni,ni->n", means[:, _LINEAR], design[:, _LINEAR])
        self._expected_voltage = _Prediction(
            values=middle + curvature - drop + linear_terms,
            design=design,
            variances=(design[:, None] @ self._covariances @ design[:, :, None]).ravel(),
            curvature_variances=2 * curvature**2,
        )
        return self._expected_voltage

    def _update(
        self, expected: _Prediction, reading: float, variance: float, novelty: float
    ) -> bool:
        """Update each filter and its weight with one reading. Return whether that is plausible."""
        innovations = reading - expected.values
        totals = expected.variances + expected.curvature_variances + variance
        least_size = float((np.abs(innovations) / np.sqrt(totals)).min())
        if not least_size < _ABSURD:
            return False
        if least_size > _OUTLIER:
            # Raise R with the fourth power of the error, so that a wild reading changes little.
            totals += (np.abs(innovations).min() * least_size / _OUTLIER**2) ** 2
        # Huber's weights keep a filter that does not fit from being thrown far.
        sizes = np.abs(innovations) / np.sqrt(totals)
        clipped = np.minimum(sizes, _OUTLIER)
        noise = totals * np.maximum(sizes / _OUTLIER, 1.0) - expected.variances
        means, self._covariances = scalar_update(
            self._means, self._covariances, expected.design, innovations, noise
        )
        self._means = np.minimum(np.maximum(means, _LOWEST), _HIGHEST)
        self._expected_voltage = None

        self._log_weights -= (clipped * (2 * sizes - clipped) + novelty * np.log(totals)) / 2
        self._log_weights -= self._log_weights.max()
        self._weights = np.exp(self._log_weights)
        self._weights /= self._weights.sum()
        return least_size <= _SUSPECT


def _diagonals(matrices: Floats, row: int, column: int) -> Floats:
    """Return a view of the entries (row, column) and (row + 1, column + 1), shape (filters, 2)."""
    first = row * STATE_COUNT + column
    return matrices.reshape(len(matrices), -1)[:, first : first + STATE_COUNT + 2 : STATE_COUNT + 1]
