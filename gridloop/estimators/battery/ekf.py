"""An extended Kalman filter (EKF) for the state of charge (SOC) of a battery on its own.

This is the baseline of the battery paper, and the equation numbers are that paper's; see
docs/reference/references.md. The paper's own method, `holistic`, shares the prediction.
"""

import math

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.estimates import Estimate, Estimator, Status
from gridloop.core.frames import Frame
from gridloop.core.options import NonNegative, Positive, Probability
from gridloop.estimators.battery.meters import Meter, MeterReading, batteries_of
from gridloop.estimators.numerics.kalman import scalar_update
from gridloop.models.base import Model
from gridloop.models.battery.cell import Battery, BatteryModelData

# Sigmas of (SOC, v1, v2) that keep the covariance invertible if the start and the model are exact.
_LEAST_NOISE = np.array([1e-9, 1e-6, 1e-6])


def assumed_battery(
    battery: Battery, process_noise: float | None, soc_sigma: float | None
) -> Battery:
    """Return the model's battery, with each of these values that is given in place of its own."""
    values = {"process_noise": process_noise, "soc_sigma": soc_sigma}
    given = {key: value for key, value in values.items() if value is not None}
    return Battery(battery.data.model_copy(update=given))


def initial_estimate(battery: Battery) -> tuple[Floats, Floats]:
    """Return the initial mean and variances of (SOC, v1, v2), for a battery at rest."""
    data = battery.data
    assert isinstance(data, BatteryModelData)
    mean = np.array([data.soc, 0.0, 0.0])
    variances = _LEAST_NOISE**2 + [data.soc_sigma**2, 0.0, 0.0]
    return mean, variances


def unknown_current(battery: Battery) -> MeterReading:
    """Return the current to assume before the first reading: zero, give or take the rating."""
    return MeterReading(value=0.0, variance=battery.data.rated_current**2)


def prediction(
    battery: Battery,
    state: Floats,
    dt: float,
    current: float,
    variance: float,
    *,
    rc_noise: float = 0.0,
) -> tuple[Floats, Floats, Floats]:
    """Return the state after `dt` seconds, the diagonal a of F, and Q, by eqs. (13) to (15).

        x[k+1] = a * x[k] + b i
        Q      = variance b b' + diag(process noise^2) + rc_noise^2 dt diag(0, 1, 1)

    a and b are those of `Battery.transition`. The current i is in A, and `variance` is that of its
    error. The shapes are (3,), (3,) and (3, 3).
    """
    decay, input_gain = battery.transition(dt, current)
    state = decay * state + input_gain * current
    noise = variance * input_gain[:, None] * input_gain
    noise.flat[:: len(state) + 1] += battery.noise(state, dt) ** 2 + _LEAST_NOISE**2  # diagonal
    noise[1, 1] += rc_noise**2 * dt
    noise[2, 2] += rc_noise**2 * dt
    return state, decay, noise


class BatteryEkf(Estimator):
    """An extended Kalman filter for each battery on its own. It integrates the measured current
    (coulomb counting), and corrects the result with the terminal voltage.

    The state is (SOC, v1, v2), and `prediction` advances it. The update uses

        v = OCV(SOC) - v1 - v2 - r0 i
        H = (dOCV/dSOC, -1, -1)
        R = voltage_sigma_scale^2 variance of v + r0^2 variance of i

    The outputs are each battery's three states and its measured current.
    """

    detects = False

    def __init__(
        self,
        model: Model,
        *,
        process_noise: Probability | None = None,
        rc_noise: NonNegative = 0.0,
        soc_sigma: Probability | None = None,
        voltage_sigma_scale: Positive = 1.0,
    ) -> None:
        """The options tune the covariances Q, P and R.

        - `process_noise`: the standard deviation of the SOC's random change in one second. By
          default it is the model's, for each battery.
        - `rc_noise`: the standard deviation of a further random change of each RC voltage in one
          second, in V.
        - `soc_sigma`: the standard deviation of the error in the starting SOC. By default it is the
          model's, for each battery.
        - `voltage_sigma_scale`: a factor on the stated sigma of the terminal voltage.
        """
        batteries = batteries_of(model)
        self._filters = [
            _CellEkf(
                model,
                name,
                assumed_battery(battery, process_noise, soc_sigma),
                rc_noise=rc_noise,
                voltage_sigma_scale=voltage_sigma_scale,
            )
            for name, battery in batteries.items()
        ]
        self.outputs = [
            f"bess.{name}.{signal}" for name in batteries for signal in ("soc", "v1", "v2", "i")
        ]
        self._time: float | None = None

    def step(self, frame: Frame) -> Estimate:
        dt = 0.0 if self._time is None else frame.time - self._time
        self._time = frame.time
        # Every filter takes its step, even if an earlier one has no current.
        has_current = [ekf.step(frame, dt) for ekf in self._filters]
        if not all(has_current):
            return Estimate(
                status=Status.UNOBSERVABLE,
                message="a battery's current is not measured in this frame",
            )
        values: list[float] = []
        variances: list[float] = []
        for ekf in self._filters:
            values += [*ekf.state, ekf.current.value]
            variances += [*ekf.covariance.diagonal(), ekf.current.variance]
        return Estimate(values, sigma=np.sqrt(variances))


class _CellEkf:
    """The filter of one battery."""

    def __init__(
        self,
        model: Model,
        name: str,
        battery: Battery,
        *,
        rc_noise: float,
        voltage_sigma_scale: float,
    ) -> None:
        self._battery = battery
        self._rc_noise = rc_noise
        self._voltage_sigma_scale = voltage_sigma_scale
        self._ammeter = Meter(model, f"bess.{name}.i", required=True)
        self._voltmeter = Meter(model, f"bess.{name}.v", required=True)
        self.state, variances = initial_estimate(battery)
        self.covariance = np.diag(variances)
        self.current = unknown_current(battery)

    def step(self, frame: Frame, dt: float) -> bool:
        """Predict and update. Return whether the frame has the current; if not, keep the last."""
        self.state, decay, noise = prediction(
            self._battery, self.state, dt, *self.current, rc_noise=self._rc_noise
        )
        self.covariance = decay[:, None] * self.covariance * decay + noise  # F P F' + Q
        current = self._ammeter.read(frame)
        voltage = self._voltmeter.read(frame)
        if math.isnan(current.value):
            return False
        self.current = current
        if math.isfinite(voltage.value):
            self._update(voltage)
        return True

    def _update(self, voltage: MeterReading) -> None:
        soc, v1, v2 = self.state.tolist()
        r0 = self._battery.data.r0
        ocv, ocv_slope = self._battery.open_circuit(soc)
        design = np.array([ocv_slope, -1.0, -1.0])
        innovation = voltage.value - (ocv - v1 - v2 - r0 * self.current.value)
        variance = self._voltage_sigma_scale**2 * voltage.variance + r0**2 * self.current.variance
        self.state, self.covariance = scalar_update(
            self.state, self.covariance, design, innovation, variance
        )
