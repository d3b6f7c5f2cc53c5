"""Two interacting multiple model (IMM) Kalman filters that track the wind turbine."""

import math
from dataclasses import replace
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from gridloop.core.arrays import Floats, Indices, Mask
from gridloop.core.errors import OptionError
from gridloop.core.estimates import Estimate, Estimator, Status
from gridloop.core.frames import Frame
from gridloop.core.signals import SMALLEST_SIGMA
from gridloop.estimators.wtg.electrical import ElectricalFilter
from gridloop.estimators.wtg.mechanical import MechanicalFilter
from gridloop.estimators.wtg.screening import Fit, NoiseScale, StuckChannels
from gridloop.estimators.wtg.second_opinion import SecondOpinion
from gridloop.models.base import Model
from gridloop.models.wtg.model import ELECTRICAL, MECHANICAL, RATED_POWER, TurbineModel

Chance = Annotated[float, Field(gt=0, lt=1)]
"""A probability that is neither 0 nor 1."""

_LONGEST_STEP = 1.0  # s; the power balance is linearised anew this often
_MOST_STEPS = 20
_LARGEST_READING = 10.0  # pu; no signal of the turbine comes near this


class TurbineTracker(Estimator):
    """Two interacting multiple model (IMM) Kalman filters that track the wind turbine, use its
    rotor's power balance, and identify bad channels and wrong parameters.

    The electrical filter estimates the RMS voltage U and current I. Its power U I cos(phi) is an
    input of the mechanical filter, which estimates wind, pitch and rotor speed. The modes of each
    filter differ in their process noise, so it smooths strongly in steady wind and follows gusts.
    Within each mode, it weighs the hypotheses that certain channels are bad. The lasting errors of
    the meters and of the rotor's parameters are further states, whose priors are their tolerances.

    The modules `electrical`, `mechanical`, `second_opinion` and `screening` of
    `gridloop.estimators.wtg` describe the parts.
    """

    def __init__(
        self,
        model: Model,
        *,
        fault_onset: Chance = 0.005,
        fault_persistence: Chance = 0.7,
        alarm_at: Chance = 0.4,
    ) -> None:
        """The options describe how gross errors occur, and when one is reported.

        - `fault_onset`: the probability that a good channel turns bad at a sample.
        - `fault_persistence`: the probability that a bad channel is still bad at the next sample.
        - `alarm_at`: a channel is reported as bad when the probability of that exceeds this.
        """
        if not isinstance(model, TurbineModel):
            raise OptionError(("kind",), "this estimator works on the plant 'wtg' only")
        self.outputs = model.outputs
        self._model = model
        self._alarm_at = alarm_at
        self._sigma = np.maximum(model.sigma, 100 * SMALLEST_SIGMA)
        self._electrical_channels = _channels_of(model, ELECTRICAL)
        self._mechanical_channels = _channels_of(model, MECHANICAL)
        self._is_output = np.array([channel.signal in model.outputs for channel in model.channels])
        self._stuck = StuckChannels(model.sigma * self._is_output)
        self._noise = NoiseScale(model.channels)
        self._electrical = ElectricalFilter(
            model, self._electrical_channels, onset=fault_onset, persistence=fault_persistence
        )
        new_filter = partial(
            MechanicalFilter,
            model,
            [model.channels[index] for index in self._mechanical_channels],
            power_tolerance=_power_tolerance(model),
            onset=fault_onset,
            persistence=fault_persistence,
        )
        self._mechanical = SecondOpinion(new_filter)
        self._filter_time: float | None = None  # the instant that both filters' states refer to
        self._last_frame_time = 0.0
        self._unobserved = {*MECHANICAL, "u_rms", "i_rms"}

    def step(self, frame: Frame) -> Estimate:
        arrived = np.isfinite(frame.values)
        # The filters stay at the time of the samples, so that a delayed sample is applied at the
        # instant to which it belongs. Only the outputs are predicted to the frame's time.
        sampled = float(frame.times[arrived].max()) if arrived.any() else self._last_frame_time
        self._last_frame_time = frame.time
        if self._filter_time is None:
            self._filter_time = sampled
        elapsed = max(sampled - self._filter_time, 0.0)
        self._filter_time += elapsed

        too_large = self._is_output & (np.abs(frame.values) > _LARGEST_READING)
        absurd = too_large | np.isinf(frame.values)
        failed = absurd | self._stuck.update(np.where(absurd, np.nan, frame.values), frame.times)
        usable = replace(frame, values=np.where(failed, np.nan, frame.values))
        chance_of_bad = self._advance(_steps(elapsed), usable, failed)
        is_suspect = (failed | (chance_of_bad > self._alarm_at)) & ~np.isnan(frame.values)

        if self._unobserved:
            self._note_observed(usable)
        if self._unobserved:
            names = ", ".join(name for name in self.outputs if name in self._unobserved)
            return Estimate(status=Status.UNOBSERVABLE, message=f"nothing has yet measured {names}")

        ahead = _steps(frame.time - self._filter_time)
        mechanical = self._mechanical.filter.outputs(ahead, self._electrical.power())
        values, sigma = np.hstack([mechanical, self._electrical.outputs(ahead, frame.time)])
        return Estimate(
            values,
            sigma=sigma,
            suspects=np.flatnonzero(is_suspect).tolist(),
            wrong_parameters=self._mechanical.filter.wrong_parameters(),
        )

    def _advance(self, steps: list[float], frame: Frame, failed: Mask) -> Floats:
        """Predict and update both filters, and return the probability that each channel is bad."""
        sigma = self._sigma * self._noise.factor
        electrical = self._electrical_channels
        mechanical = self._mechanical_channels
        fit = np.full((len(Fit._fields), len(sigma)), np.nan)
        power_before = self._electrical.power()
        fit[:, electrical] = self._electrical.advance(steps, frame, sigma[electrical])
        fit[:, mechanical] = self._mechanical.advance(
            steps,
            frame.values[mechanical],
            sigma[mechanical],
            powers=(power_before, self._electrical.power()),
            failed=failed[mechanical],
        )
        whole = Fit(*fit)
        self._noise.update(whole)
        return whole.chance_of_bad

    def _note_observed(self, frame: Frame) -> None:
        """Strike from `_unobserved` the states that the readings so far determine."""
        self._unobserved -= self._electrical.observed()
        for channel in self._mechanical_channels:
            if np.isfinite(frame.values[channel]):
                self._unobserved.discard(self._model.channels[channel].signal)


def _power_tolerance(model: Model) -> float:
    """Return a bound on the relative sigma of the lasting error in the estimated power."""
    return max(
        (
            math.hypot(channel.ratio_sigma, channel.offset_sigma / RATED_POWER)
            for channel in model.channels
            if channel.signal in ELECTRICAL
        ),
        default=0.0,
    )


def _channels_of(model: Model, signals: tuple[str, ...]) -> Indices:
    return np.flatnonzero([channel.signal in signals for channel in model.channels])


def _steps(elapsed: float) -> list[float]:
    """Split a time into equal prediction steps. No time gives no step."""
    count = min(math.ceil(elapsed / _LONGEST_STEP - 1e-9), _MOST_STEPS)
    return [elapsed / count for _ in range(count)]
