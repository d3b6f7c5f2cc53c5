"""Kalman filters at a fixed inner rate, for periodic and for send-on-delta sensors.

`SodKalman` is the method of the DC microgrid paper, and the others are its baselines. Equation
numbers are that paper's; see docs/reference/references.md.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from typing import Annotated

import numpy as np
from pydantic import Field

from gridloop.core.arrays import Floats
from gridloop.core.estimates import Estimate, Estimator
from gridloop.core.frames import Frame
from gridloop.core.options import NonNegative, Positive
from gridloop.core.signals import SMALLEST_SIGMA
from gridloop.estimators.numerics.kalman import predict
from gridloop.estimators.numerics.multistep_kalman import MultiStepKalman, MultiStepMap
from gridloop.estimators.numerics.pocs import Pocs
from gridloop.estimators.send_on_delta.arrivals import Arrivals
from gridloop.models.base import Model
from gridloop.models.linear import DiscreteDynamics, linear_of

Period = Annotated[float, Field(ge=1e-6)]
"""The time between a filter's inner steps, in seconds."""
Scale = Annotated[float, Field(ge=1e-6, le=1e9)]
"""A factor on a covariance."""

_STEP_TOLERANCE = 1e-6  # steps; a time this near to a step is on it, despite rounding
_TIME_TOLERANCE = 1e-9  # s


class PeriodicKalman(Estimator):
    """The textbook Kalman filter at a fixed inner rate, which uses each reading when it arrives.

    Each inner step is an update with the readings z that have just arrived, then a prediction:

        K = P C' (C P C' + R)^-1
        x <- F (x + K (z - C x)) + b
        P <- F (P - K C P) F' + Q

    A silent channel has an infinite variance in R, that is, a weight of zero. Delays are ignored.
    `MultiStepKalman` takes all the steps between two events at once.
    """

    detects = False

    def __init__(
        self,
        model: Model,
        *,
        period: Period = 1e-4,
        input_noise: NonNegative = 0.0,
        process_scale: Scale = 1.0,
        measurement_scale: Scale = 1.0,
        hold: bool = False,
    ) -> None:
        """The options are:

        - `period`: the time between inner steps, in seconds.
        - `input_noise`: the intensity of white noise on the model's unknown inputs, in typical
          steps squared times seconds. It tells the filter that inputs such as loads change.
        - `process_scale`: a factor on the model's process noise Q. It does not scale `input_noise`.
        - `measurement_scale`: a factor on the sensors' variances R.
        - `hold`: whether a channel's last value is a reading at every inner step until the next
          one arrives, as behind a zero-order hold. Otherwise each value is used once.
        """
        linear = linear_of(model)
        self._model = linear
        self.outputs = linear.outputs
        self._period = period
        self._hold = hold
        self._arrivals = Arrivals(linear)
        self._variances = measurement_scale * np.maximum(linear.sigma, SMALLEST_SIGMA) ** 2

        input_intensity = input_noise * np.square(linear.inputs).sum(axis=1)
        noise = process_scale * linear.dynamics.noise + input_intensity
        self._dynamics = replace(linear.dynamics, noise=noise)
        size = len(linear.states)
        no_motion = DiscreteDynamics(
            transition=np.eye(size), shift=np.zeros(size), noise=np.zeros((size, size))
        )
        self._full_steps = _filters_by_weights(self._dynamics.discretised(period), linear.matrix)
        self._updates_only = _filters_by_weights(no_motion, linear.matrix)

        # The state is the prediction for inner step `_count`, before that step's update.
        self._count = 0
        self._state = linear.initial_state()
        self._covariance = linear.initial_covariance
        # Each channel's held value, and the trailing 1 that `MultiStepMap` expects.
        self._readings = np.append(linear.matrix @ self._state, 1.0)
        self._silent_weights = np.zeros(len(linear.channels))
        self._fresh_channels: set[int] = set()  # those with an event at step `_count`

    def step(self, frame: Frame) -> Estimate:
        """Run the inner steps up to the frame's time, with each event at its time of arrival."""
        events = self._arrivals.of(frame)
        now = math.floor(frame.time / self._period + _STEP_TOLERANCE)

        def arrival_step(row: tuple[float, int, float, float]) -> int:
            return min(math.ceil(row[0] / self._period - _STEP_TOLERANCE), now)

        rows = zip(
            events.received.tolist(),
            events.channels.tolist(),
            events.values.tolist(),
            events.deltas.tolist(),
            strict=True,
        )
        for count, simultaneous in groupby(rows, key=arrival_step):
            self._run_to(count)
            for received, channel, value, delta in simultaneous:
                self._readings[channel] = value
                self._fresh_channels.add(channel)
                self._on_event(channel, min(received, frame.time), value, delta)
        self._run_to(now)

        # This update is not kept, since the next frame may bring more events for the same step.
        update = self._updates_only(self._weights().tobytes())
        state, covariance = update.apply(1, self._state, self._covariance, self._readings)
        self._on_estimate(frame.time, state)
        horizon = frame.time - now * self._period
        if horizon > _TIME_TOLERANCE:
            state, covariance = predict(self._dynamics.discretised(horizon), state, covariance)
        output_rows = self._model.output_matrix
        variances = (output_rows @ covariance * output_rows).sum(axis=1)
        return Estimate(output_rows @ state, sigma=np.sqrt(np.abs(variances)))

    def _on_event(self, channel: int, time: float, value: float, delta: float) -> None:
        """Set the channel's weight in the silence that follows an event at `time`."""
        if self._hold:
            self._silent_weights[channel] = 1 / self._variances[channel]

    def _on_estimate(self, time: float, state: Floats) -> None:
        """Let a subclass act on a frame's updated state."""

    def _weights(self) -> Floats:
        """Return the diagonal of R^-1 for the current inner step."""
        weights = self._silent_weights.copy()
        fresh = list(self._fresh_channels)
        weights[fresh] = 1 / self._variances[fresh]
        return weights

    def _run_to(self, count: int) -> None:
        """Advance to inner step `count`: one step with the fresh events, then the silent ones."""
        if count > self._count and self._fresh_channels:
            self._advance(1, self._weights())
            self._fresh_channels.clear()
        if count > self._count:
            self._advance(count - self._count, self._silent_weights)

    def _advance(self, steps: int, weights: Floats) -> None:
        self._state, self._covariance = self._full_steps(weights.tobytes()).apply(
            steps, self._state, self._covariance, self._readings
        )
        self._count += steps


def _filters_by_weights(
    dynamics: DiscreteDynamics, design: Floats
) -> Callable[[bytes], MultiStepKalman]:
    """Return a cached function from the bytes of the channels' weights to their filter."""

    @lru_cache(maxsize=64)
    def build(weights: bytes) -> MultiStepKalman:
        return MultiStepKalman(MultiStepMap.one_step(dynamics, design, np.frombuffer(weights)))

    return build


class SodKalman(PeriodicKalman):
    """The DC microgrid paper's Kalman filter, which holds each node's last value between events.

    The held value is a reading at every inner step. While a node is silent, the error of holding
    counts as noise that is uniform over the band, by eq. (12):

        R_ii = sigma_i^2 + delta_i^2 / 3

    At each frame, projections onto convex sets (POCS) reconstruct the signals from their events.
    By eq. (28), a reconstructed value replaces the held one if it differs from the filter's own
    output C x by delta or more.
    """

    def __init__(
        self,
        model: Model,
        *,
        period: Period = 1e-4,
        input_noise: NonNegative = 0.0,
        pocs: bool = True,
        window: Positive = 0.128,
        bandwidth: Positive = 60.0,
        iterations: Annotated[int, Field(ge=1, le=1000)] = 10,
        process_scale: Scale = 1.0,
        measurement_scale: Scale = 1.0,
    ) -> None:
        """The options are:

        - `period`: the time between inner steps, in seconds.
        - `input_noise`: the intensity of white noise on the model's unknown inputs, in typical
          steps squared times seconds. It tells the filter that inputs such as loads change.
        - `process_scale`: a factor on the model's process noise Q. It does not scale `input_noise`.
        - `measurement_scale`: a factor on the sensors' variances R.
        - `pocs`: whether to reconstruct the signals. Without that, this is the static-threshold
          filter of the authors' earlier work.
        - `window`: the length of the recent past that POCS reconstructs, in seconds.
        - `bandwidth`: the highest frequency in the reconstructed signals, in hertz.
        - `iterations`: the number of POCS iterations for each frame.
        """
        super().__init__(
            model,
            period=period,
            input_noise=input_noise,
            process_scale=process_scale,
            measurement_scale=measurement_scale,
        )
        # Eq. (9): until its first event, a node counts as silent about the initial state.
        self._last_sent = self._readings[:-1].copy()
        self._deltas = np.array([channel.delta or np.inf for channel in model.channels])
        self._silent_weights = 1 / (self._variances + self._deltas**2 / 3)
        self._pocs = Pocs(self._last_sent, window, bandwidth, iterations) if pocs else None

    def _on_event(self, channel: int, time: float, value: float, delta: float) -> None:
        if delta > 0:  # a periodic node's silence says nothing
            self._last_sent[channel] = value
            self._deltas[channel] = delta
            self._silent_weights[channel] = 1 / (self._variances[channel] + delta**2 / 3)
            if self._pocs:
                self._pocs.add(channel, time, value, delta)

    def _on_estimate(self, time: float, state: Floats) -> None:
        """Choose the value that each silent channel holds from now on, by eq. (28)."""
        if self._pocs:
            reconstructed = self._pocs.present(time)
            is_far = np.abs(self._model.matrix @ state - reconstructed) >= self._deltas
            chosen = np.where(is_far, reconstructed, self._last_sent)
            is_silent = np.isfinite(self._deltas)
            is_silent[list(self._fresh_channels)] = False
            self._readings[:-1][is_silent] = chosen[is_silent]


class OpenLoop(PeriodicKalman):
    """The model's prediction without any measurement: the baseline that an estimator must beat."""

    def step(self, frame: Frame) -> Estimate:
        """Predict to the frame's time, and ignore its readings."""
        absent = np.full(len(frame.values), np.nan)
        empty = Frame(sequence=frame.sequence, time=frame.time, values=absent, times=absent)
        return super().step(empty)
