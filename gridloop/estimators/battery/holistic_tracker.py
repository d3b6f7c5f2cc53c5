"""Tracks a grid with batteries in two stages: a joint fit, then a filter bank for each battery."""

import math

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.estimates import Estimate, Estimator
from gridloop.core.frames import Frame
from gridloop.estimators.battery.bank_prior import R0, V1, BatteryUncertainty
from gridloop.estimators.battery.joint_fit import CURRENT, battery_grid, root_variances
from gridloop.estimators.battery.learning_fit import LearnedEstimate, LearningFit
from gridloop.estimators.battery.meters import Meter
from gridloop.estimators.battery.tracker import TrackedBattery
from gridloop.estimators.numerics.bad_data import FalseAlarms
from gridloop.estimators.numerics.iterated_ekf import Prior
from gridloop.estimators.numerics.kalman import potter_update
from gridloop.models.base import Model
from gridloop.models.battery.converters import SIGNALS
from gridloop.models.battery.with_grid import DYNAMIC_STATES

_VOLTAGE = SIGNALS.index("v")
_FIXED_SIGMA = 1e-6  # holds a state at its prior mean
_LAST_STEP = 1.0  # sigmas; the error that a step of this length leaves is of second order
# A fitted voltage counts as not measured if its sigma is above a tenth of the rated voltage.
_UNMEASURED_VARIANCE = 0.1**2


class HolisticTracker(Estimator):
    """A joint least-squares fit of the grid and its batteries, followed by a bank of extended
    Kalman filters for each battery. It uses the stated tolerances of lines, converters, cells and
    meters, and learns those errors. Without any, it still tolerates a wrong starting SOC, a biased
    current meter and wrong resistances and capacitances.

    A battery's SOC and RC voltages affect the meters only through its terminal voltage. So each
    frame is processed in three steps:

    1. A `LearningFit` treats the terminal voltage as a free state, and removes bad data. It learns
       the lasting errors of the network, the converters and the meters.
    2. The fitted voltage and current update each battery's `SocFilterBank`.
    3. The voltage that the bank predicted updates the fit's outputs, as one more measurement.

    The diagnostics `r0.NAME` and `current_gain.NAME` are the estimated series resistance, in ohms,
    and the estimated gain of the current meter. `error_scale` and `noise_scale` say how many times
    larger than stated the lasting errors and the noise of the worst sensor are.
    """

    def __init__(
        self,
        model: Model,
        *,
        doubts: BatteryUncertainty = BatteryUncertainty(),  # noqa: B008
        false_alarms: FalseAlarms = 0.001,
    ) -> None:
        """The options set how much the filters trust the model, and the bad-data test.

        - `doubts`: how far the starting SOC, the current meters and the resistances may be off.
        - `false_alarms`: the fraction of frames without bad data in which the fit's test may raise
          an alarm.
        """
        model = battery_grid(model)
        self.outputs = model.outputs
        self._fit = LearningFit(model, false_alarms, doubts.current)
        self._batteries = [
            TrackedBattery(model, name, battery, doubts, required=False)
            for name, battery in model.batteries.items()
        ]
        # The position of each battery's first signal in the outputs.
        self._first_outputs = range(0, len(SIGNALS) * len(self._batteries), len(SIGNALS))

        # The channels that tell each battery's terminal voltage, even while it is idle.
        self._voltage_channels = [
            {*tracked.voltmeter.channels, *Meter(model, f"bess.{tracked.name}.duty").channels}
            for tracked in self._batteries
        ]

        # In the fit, the SOC and v2 are fixed. v1 is free, and stands for the terminal voltage.
        states = model.columns[:, :DYNAMIC_STATES].ravel()
        sigmas = []
        for battery in model.batteries.values():
            sigmas += [_FIXED_SIGMA, battery.rated_voltage, _FIXED_SIGMA]
        self._prior = Prior(states, model.initial_state()[states], np.diag(np.square(sigmas)))
        self._time: float | None = None

    def step(self, frame: Frame) -> Estimate:
        if self._time is not None:
            dt = frame.time - self._time
            self._fit.advance(dt)
            for tracked in self._batteries:
                tracked.bank.predict(dt)
        self._time = frame.time

        fit = self._fit.fit(frame, self._prior, bad_data="remove", tolerance=_LAST_STEP)
        if isinstance(fit, Estimate):  # the fit failed, so the banks use the batteries' own meters
            calibrated = self._fit.calibrated(frame)
            for tracked in self._batteries:
                tracked.read_meters(calibrated)
            return fit
        assert isinstance(fit, LearnedEstimate)

        values, variances, contradicted = self._exchange_with_banks(fit)
        suspects = list(fit.suspects)
        model_alarm = fit.model_alarm
        for index in contradicted:
            # If several meters agree on the voltage, it is the cell's model that is wrong.
            unchecked = sorted(self._voltage_channels[index].intersection(fit.unchecked))
            suspects += unchecked
            self._fit.noise.suspect(unchecked)
            model_alarm |= not unchecked

        wrong_parameters = list(fit.wrong_parameters)
        diagnostics = fit.diagnostics() | self._fit.diagnostics()
        for tracked, first in zip(self._batteries, self._first_outputs, strict=True):
            suspects += tracked.read_gauge(frame)
            mean, variance = tracked.bank.estimate()
            values[first : first + DYNAMIC_STATES] = mean[:DYNAMIC_STATES]
            variances[first : first + DYNAMIC_STATES] = variance[:DYNAMIC_STATES]
            wrong_parameters += tracked.wrong_parameters(mean, variance)
            diagnostics[f"r0.{tracked.name}"] = tracked.battery.data.r0 * (1 + mean[R0])
        return Estimate(
            values,
            sigma=np.sqrt(variances),
            suspects=suspects,
            alarm=fit.alarm,
            wrong_parameters=wrong_parameters,
            model_alarm=model_alarm,
            diagnostics=diagnostics,
        )

    def _exchange_with_banks(self, fit: LearnedEstimate) -> tuple[Floats, Floats, list[int]]:
        """Update each bank with the fit, and the fit's outputs with each bank's predicted voltage.

        Return the outputs, their variances, and the batteries whose voltage was implausible. The
        prediction includes the lasting error of the fitted voltage, so it reduces only the noise.
        """
        noise = fit.variances()
        values = fit.values.copy()
        root = fit.spread
        contradicted = []
        for index, tracked in enumerate(self._batteries):
            bank = tracked.bank
            first = self._first_outputs[index]
            current = first + CURRENT
            voltage = first + _VOLTAGE
            rated_voltage = tracked.battery.rated_voltage
            is_measured = noise[voltage] <= _UNMEASURED_VARIANCE * rated_voltage**2
            if is_measured:
                bank.recalibrate(fit.lasting_variances[voltage])
            bank.read_current(fit.values[current], noise[current])
            # Taken before the bank's update, so that no reading is counted twice.
            predicted, predicted_variance = bank.voltage()
            own = self._voltage_channels[index]
            if own.intersection(fit.removed) and own.intersection(fit.unchecked):
                # Two meters disagreed, and the fit cannot know which was right.
                spread = math.sqrt(predicted_variance + noise[voltage])
                if abs(fit.values[voltage] - predicted) > self._fit.limit * spread:
                    contradicted.append(index)
            elif not bank.read_voltage(fit.values[voltage], noise[voltage]):
                contradicted.append(index)
                continue
            values, root = potter_update(values, root, voltage, predicted, predicted_variance)
            if is_measured:  # the next fit starts from this voltage, which saves it an iteration
                self._prior.mean[DYNAMIC_STATES * index + V1] = fit.values[first + V1]
            else:
                # The fit knew only the power v i. The bank's voltage has now improved the current.
                bank.read_current(values[current], np.square(root[current]).sum())
        return values, root_variances(root) + fit.lasting_variances, contradicted
