"""An iterated extended Kalman filter (EKF) over a grid and its batteries together.

This is the method of the battery paper, and the equation numbers are that paper's; see
docs/reference/references.md.
"""

import math

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.estimates import Estimate, Estimator
from gridloop.core.frames import Frame
from gridloop.core.options import NonNegative, Positive, Probability
from gridloop.estimators.battery.ekf import (
    assumed_battery,
    initial_estimate,
    prediction,
    unknown_current,
)
from gridloop.estimators.battery.joint_fit import CURRENT, JointFit, battery_grid
from gridloop.estimators.battery.meters import Meter, MeterReading
from gridloop.estimators.numerics.bad_data import FalseAlarms
from gridloop.estimators.numerics.iterated_ekf import Posterior, Prior
from gridloop.models.base import Model
from gridloop.models.battery.with_grid import DYNAMIC_STATES


class Holistic(Estimator):
    """The battery paper's method: an iterated extended Kalman filter over the grid and its
    batteries together, in weighted least-squares form, with correction of bad data.

    Only each battery's SOC and RC voltages, xd, have dynamics. They are predicted as in
    `battery-ekf`, to a mean m and a covariance P. The prediction then joins the frame's readings z
    as further measurements, eq. (41), and Gauss-Newton steps minimise

        J(x) = (z - h(x))' R^-1 (z - h(x)) + (xd - m)' P^-1 (xd - m)

    While the largest normalised residual exceeds its limit, that reading is corrected by eq. (49)
    and the fit is repeated. `JointFit` states the test and the correction.
    """

    def __init__(
        self,
        model: Model,
        *,
        correct_bad_data: bool = True,
        false_alarms: FalseAlarms = 0.001,
        tolerance_sigmas: Positive = 0.1,
        process_noise: Probability | None = None,
        rc_noise: NonNegative = 0.0,
        soc_sigma: Probability | None = None,
        battery_sigma_scale: Positive = 1.0,
        vm_sigma_scale: Positive = 1.0,
    ) -> None:
        """The options set the bad-data test, the end of the iteration, and the covariances.

        - `correct_bad_data`: whether to test for bad data and correct it.
        - `false_alarms`: the fraction of frames without bad data in which the test may raise an
          alarm.
        - `tolerance_sigmas`: the iteration has converged when its step is shorter than this many
          standard deviations of the estimate.
        - `process_noise`, `rc_noise`, `soc_sigma`: as for `battery-ekf`.
        - `battery_sigma_scale`: a factor on the stated sigmas of the channels that read `bess.*`.
        - `vm_sigma_scale`: a factor on the stated sigmas of the buses' voltage magnitudes.
        """
        model = battery_grid(model)
        self._model = model
        self.outputs = model.outputs
        scales = _sigma_scales(model, battery_sigma_scale, vm_sigma_scale)
        self._fit = JointFit(model, false_alarms, sigma_scales=scales)
        self._bad_data = "correct" if correct_bad_data else "ignore"
        self.detects = correct_bad_data
        self._tolerance = tolerance_sigmas
        self._ammeters = [Meter(model, f"bess.{name}.i") for name in model.batteries]
        self._batteries = [
            assumed_battery(battery, process_noise, soc_sigma)
            for battery in model.batteries.values()
        ]
        self._rc_noise = rc_noise

        # The positions of xd in the model's state, and the mean and covariance of xd.
        self._dynamic_states = model.columns[:, :DYNAMIC_STATES].ravel()
        starts = [initial_estimate(battery) for battery in self._batteries]
        self._mean = np.concatenate([mean for mean, _ in starts])
        self._covariance = np.diag(np.concatenate([variances for _, variances in starts]))
        # Each battery's last known current, which drives the next prediction.
        self._currents = [unknown_current(battery) for battery in model.batteries.values()]
        self._time: float | None = None

    def step(self, frame: Frame) -> Estimate:
        if self._time is not None:
            self._predict(frame.time - self._time)
        self._time = frame.time
        prior = Prior(self._dynamic_states, self._mean, self._covariance)
        fit = self._fit.fit(frame, prior, self._bad_data, self._tolerance)
        if isinstance(fit, Estimate):  # the fit failed
            self._read_currents(frame)
            return fit
        self._keep(fit.posterior)
        return Estimate(
            fit.values,
            sigma=np.sqrt(fit.variances()),
            suspects=fit.suspects,
            alarm=fit.alarm,
            diagnostics=fit.diagnostics(),
        )

    def _predict(self, dt: float) -> None:
        decay = np.empty_like(self._mean)
        noise = np.zeros_like(self._covariance)
        for index, battery in enumerate(self._batteries):
            block = slice(DYNAMIC_STATES * index, DYNAMIC_STATES * (index + 1))
            self._mean[block], decay[block], noise[block, block] = prediction(
                battery, self._mean[block], dt, *self._currents[index], rc_noise=self._rc_noise
            )
        self._covariance = decay[:, None] * self._covariance * decay + noise  # F P F' + Q

    def _keep(self, posterior: Posterior) -> None:
        """Keep what the next prediction needs: the dynamic states and the estimated currents."""
        self._mean = posterior.state[self._dynamic_states]
        self._covariance = posterior.covariance(self._dynamic_states)
        columns = self._model.columns[:, CURRENT]
        variances = posterior.covariance(columns).diagonal()
        self._currents = list(map(MeterReading, posterior.state[columns], variances))

    def _read_currents(self, frame: Frame) -> None:
        """Take the currents from the batteries' own meters, so that coulomb counting goes on."""
        for index, ammeter in enumerate(self._ammeters):
            current = ammeter.read(frame)
            if math.isfinite(current.value):
                self._currents[index] = current


def _sigma_scales(model: Model, batteries: float, voltages: float) -> Floats:
    """Return the factor on each channel's stated sigma."""
    scales = np.ones(len(model.channels))
    scales[[channel.signal.startswith("bess.") for channel in model.channels]] = batteries
    scales[[channel.signal.endswith(".vm") for channel in model.channels]] = voltages
    return scales
