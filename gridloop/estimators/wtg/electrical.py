"""The filter of the RMS voltage and current, from which all electrical signals follow.

Its state holds that of `ElectricalProcessModel`, and then the meters' lasting errors.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gridloop.core.arrays import Floats, Indices
from gridloop.core.frames import Frame
from gridloop.estimators.numerics.imm import BadDataHypotheses, ImmState
from gridloop.estimators.wtg.meter_errors import MeterErrors, lasting_motion
from gridloop.estimators.wtg.motion import (
    CACHED_STEPS,
    CURRENT,
    ELECTRICAL_STATES,
    VOLTAGE,
    ElectricalProcessModel,
    Motion,
)
from gridloop.estimators.wtg.screening import Fit
from gridloop.models.wtg.model import ELECTRICAL, MECHANICAL, TurbineModel, equations

_RMS = [VOLTAGE, CURRENT]
# Parts of the model's `equations`: the states u_rms and i_rms, the signals of ELECTRICAL, and
# among those u_a and i_a.
_RMS_COLUMNS = slice(2, None)
_ELECTRICAL_ROWS = slice(len(MECHANICAL), None)
_WAVES = slice(ELECTRICAL.index("u_a"), None)

_START_SIGMA = (0.5, 0.5, 0.005)  # of the process model's own states
_OBSERVED_SIGMA = 0.3  # pu; the voltage or the current counts as observed below this sigma
_LITTLE_DOUBT = 0.05  # below this probability of one bad channel, two are not considered
_MOST_LINEARISATIONS = 3
_LINEARISATION_ERROR = 1e-4  # pu; the largest second-order term dU dI that is accepted
_PHASE_WANDER = 0.02  # rad/s^1.5, for an extrapolated phase


@dataclass(frozen=True)
class _Phase:
    """The last phases that were measured, in rad, to extrapolate from when a frame has none."""

    time: float
    voltage: float
    lag: float
    """The angle by which the current lags the voltage."""
    speed: float = math.nan
    """The rate of the voltage's phase in rad/s. It is aliased by the sampling, so it holds only at
    whole multiples of the sampling period."""


class ElectricalFilter:
    """Estimates the electrical signals from their channels and the phases."""

    def __init__(
        self, model: TurbineModel, channels: Indices, *, onset: float, persistence: float
    ) -> None:
        """`onset` and `persistence` are the probabilities that an outlier begins and goes on."""
        self._model = model
        self._channels = channels
        self._meters = MeterErrors([model.channels[index] for index in channels], ELECTRICAL_STATES)
        self._motion = lru_cache(CACHED_STEPS)(self._motion_over)
        self._phase: _Phase | None = None

        # Six channels can identify two bad ones.
        onsets = np.full((len(ElectricalProcessModel.prior), len(channels)), onset)
        self._at_most_one = BadDataHypotheses.of(onsets, persistence, at_once=1)
        mean = np.zeros(self._meters.size)
        mean[_RMS] = model.initial_state()[_RMS_COLUMNS]
        self._imm = ImmState.vague(
            BadDataHypotheses.of(onsets, persistence, at_once=2),
            ElectricalProcessModel.prior,
            mean=mean,
            sigma=np.array([*_START_SIGMA, *self._meters.sigma]),
        )
        self._mean, self._covariance = self._imm.merged()

    def advance(self, steps: list[float], frame: Frame, sigma: Floats) -> Fit:
        """Predict over these steps, in seconds, and make an iterated update with the frame.

        `sigma` is that of the filter's own channels. P and Q are products of U and I, so they are
        linearised again after a large correction, as at the first frame.
        """
        self._follow_phase(frame)
        prior = self._predicted(steps)
        self._mean = prior.merged()[0]
        for _ in range(_MOST_LINEARISATIONS):
            point = self._mean
            signals, jacobian = self._model.linearise(_model_state(*point[_RMS]), frame)
            slopes = np.zeros((len(self._channels), len(point)))
            slopes[:, _RMS] = jacobian[self._channels, _RMS_COLUMNS]
            expected = self._meters.readings(point, signals[self._channels])
            design = self._meters.design(point, signals[self._channels], slopes)
            design[np.isnan(expected)] = 0.0  # a signal that lacks its phase is NaN
            # z - h(x0) + H x0 is linear in the state.
            linearised = frame.values[self._channels] - expected + design @ point
            self._imm = self._updated(prior, linearised, design, sigma)
            self._mean, self._covariance = self._imm.merged()
            if abs(np.prod((self._mean - point)[_RMS])) < _LINEARISATION_ERROR:
                break
        return Fit(
            residual=(linearised - design @ self._mean) / sigma,
            leverage=(design @ self._covariance * design).sum(axis=1) / sigma**2,
            chance_of_bad=self._imm.chance_of_bad(),
        )

    def power(self) -> float:
        """Return the active power U I cos(phi), with the lag phi that was measured last."""
        lag = self._phase.lag if self._phase else 0.0
        return float(self._mean[VOLTAGE] * self._mean[CURRENT]) * math.cos(lag)

    def observed(self) -> set[str]:
        """Return the states that the readings determine, directly or through other signals."""
        variances = zip(("u_rms", "i_rms"), self._covariance[_RMS, _RMS], strict=True)
        return {name for name, variance in variances if variance < _OBSERVED_SIGMA**2}

    def outputs(self, steps: list[float], time: float) -> Floats:
        """Return the values and the sigmas of the signals of `ELECTRICAL`, shape (2, 6).

        `steps` lead from the last update to `time`.

        If the last phases are older than `time`, they are extrapolated, with a Gaussian error of
        variance s^2. A wave y of RMS value A then has, with the coherence c = exp(-s^2 / 2):

            mean     = c y
            variance = A^2 - (A^2 - y^2) c^4 - (c y)^2
        """
        phase = self._phase or _Phase(time=time, voltage=math.nan, lag=math.nan)
        age = time - phase.time
        cannot_extrapolate = age > 0 and math.isnan(phase.speed)
        turned = phase.speed * age if age > 0 and not cannot_extrapolate else 0.0
        u_phase = phase.voltage + turned
        coherence = 0.0 if cannot_extrapolate else math.exp(-(_PHASE_WANDER**2) * age**3 / 2)

        mean, covariance = self._mean, self._covariance
        if steps:
            mean, covariance = self._predicted(steps).merged()
        state = _model_state(mean[VOLTAGE], max(mean[CURRENT], 0.0))
        values, slopes = equations(state, u_phase, u_phase - phase.lag)
        values = values[_ELECTRICAL_ROWS]
        slopes = slopes[_ELECTRICAL_ROWS, _RMS_COLUMNS]
        rms_covariance = covariance[: len(_RMS), : len(_RMS)]
        variance = ((slopes @ rms_covariance) * slopes).sum(axis=1)

        waves = values[_WAVES]
        rms = state[_RMS_COLUMNS]
        from_phase = rms**2 - (rms**2 - waves**2) * coherence**4 - (waves * coherence) ** 2
        variance[_WAVES] += np.maximum(from_phase, 0.0)
        values[_WAVES] *= coherence
        return np.array([values, np.sqrt(variance)])

    def _follow_phase(self, frame: Frame) -> None:
        """Keep the newest pair of phases, and the rate at which the voltage's phase turns."""
        sample_times = set(frame.times[np.isfinite(frame.values)].tolist())
        for time in sorted(sample_times):
            voltage, current = self._model.phases(frame, time)
            lag = voltage - current
            last = self._phase
            if math.isnan(lag) or (last is not None and time <= last.time):
                continue
            speed = math.nan
            if last is not None:
                # Unwrap the phase: of all rates that fit, take the one nearest to the last.
                gap = time - last.time
                last_speed = 0.0 if math.isnan(last.speed) else last.speed
                deviation = math.remainder(voltage - last.voltage - last_speed * gap, math.tau)
                speed = last_speed + deviation / gap
            self._phase = _Phase(time=time, voltage=voltage, lag=lag, speed=speed)

    def _updated(
        self, prior: ImmState, readings: Floats, design: Floats, sigma: Floats
    ) -> ImmState:
        """Return the update, without the costly pairs of bad channels if no channel is in doubt."""
        few = len(self._at_most_one.bad)  # these come first among all hypotheses
        if prior.probability[:, 0].sum() > 1 - _LITTLE_DOUBT:
            start = replace(
                prior, hypotheses=self._at_most_one, probability=prior.probability[:, :few]
            )
            posterior = start.update(readings, design, sigma)
            if posterior.probability[:, 0].sum() > 1 - _LITTLE_DOUBT:
                probability = np.zeros(prior.probability.shape)
                probability[:, :few] = posterior.probability
                return replace(posterior, hypotheses=prior.hypotheses, probability=probability)
        return prior.update(readings, design, sigma)

    def _predicted(self, steps: list[float]) -> ImmState:
        imm = self._imm
        for dt in steps:
            imm = imm.predict(*self._motion(dt))
        return imm

    def _motion_over(self, dt: float) -> Motion:
        """Return the process model, extended by the lasting errors."""
        mode_transition, own_transition, _, own_noise = ElectricalProcessModel.over(dt)
        size = self._meters.size
        own = slice(ELECTRICAL_STATES)
        lasting = range(ELECTRICAL_STATES, size)
        transition = np.zeros((size, size))
        noise = np.zeros((len(mode_transition), size, size))
        transition[own, own] = own_transition
        noise[:, own, own] = own_noise
        transition[lasting, lasting], noise[:, lasting, lasting] = lasting_motion(
            self._meters.sigma, dt
        )
        return mode_transition, transition, np.zeros(size), noise


def _model_state(voltage: float, current: float) -> Floats:
    """Return a state of the model for its electrical equations, which ignore wind and speed."""
    return np.array([1.0, 1.0, voltage, current])
