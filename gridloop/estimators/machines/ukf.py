"""Decentralised dynamic state estimation, by one unscented Kalman filter for each machine."""

from typing import Annotated, TypeVar

import numpy as np
from pydantic import Field

from gridloop.core.arrays import Floats, Mask
from gridloop.core.estimates import Estimate, Estimator
from gridloop.core.frames import Frame
from gridloop.core.signals import SMALLEST_SIGMA
from gridloop.estimators.failures import unobservable
from gridloop.estimators.machines.activity import Activity, relative_noise
from gridloop.estimators.machines.coordinates import SPEED
from gridloop.estimators.machines.filters import QUANTITIES, Filters
from gridloop.estimators.machines.samples import VOLTAGE, SampleReader, Samples, machine_model
from gridloop.estimators.machines.screening import Screening
from gridloop.estimators.numerics.unscented import Gaussians
from gridloop.models.base import Model

Batch = TypeVar("Batch", Gaussians, Activity)

_STARTING_VOLTAGES = (0.7, 1.5)  # pu; outside them, a machine is too far from any steady state
_WATCH_TIME = 0.4  # s after a start, which is long enough to show a swing
_RESTING_DEPARTURE = 0.02  # pu of current, besides its noise
_SWINGING_DEPARTURE = 0.3  # pu of current
_STUCK_REPEATS = 5
_IDLE_SPAN = 0.01  # s; any short span will do for a machine whose result is not used


class MachineUkf(Estimator):
    """One unscented Kalman filter for each machine, which reads only the PMU at its terminals.

    The outputs are `gen.ID.delta`, `.w`, `.eq`, `.ed`, `.efd` and `.tm` of each machine whose
    voltage and current are measured. Efd and Tm are unknown inputs, so neither the network nor the
    exciters and governors are modelled. The stated tolerances of the machines' parameters and of
    the instruments are further states.

    A phasor that jumps alone or is stuck is named as a suspect. Any other gross innovation raises
    `model_alarm`. The diagnostic `nis` is the mean normalised innovation squared of the accepted
    samples, which should be near 2. `starts` counts the filters that have started in this step.
    """

    def __init__(
        self,
        model: Model,
        *,
        alpha: Annotated[float, Field(gt=0, lt=1)] = 1e-7,
        max_gap: Annotated[float, Field(gt=0, le=2)] = 0.5,
    ) -> None:
        """Prepare the filters. Each starts with the first sample of its machine.

        - `alpha`: the probability that the test of the innovation fails for a good sample of one
          machine.
        - `max_gap`: the longest time without a sample that a filter bridges, in seconds. After
          that, its machine has no estimate until the filter starts again with the next sample.
        """
        self._model = machine_model(model)
        chosen = self._model.has_pmu
        self._machines = self._model.machines.take(chosen)
        self.outputs = [f"gen.{name}.{key}" for name in self._machines.names for key in QUANTITIES]
        self._max_gap = max_gap
        tolerances = self._model.machine_tolerances()
        self._filters = Filters(
            self._machines, {key: tolerances[key][chosen] for key in tolerances}
        )
        self._reader = SampleReader(self._model)
        self._screening = Screening(self._machines.x2, alpha)
        self._channels = [
            channels
            for channels, has_pmu in zip(self._model.terminal_channels(), chosen, strict=True)
            if has_pmu
        ]

        count = len(self._machines)
        self._belief = self._filters.ignorant()
        self._time = np.full(count, -np.inf)  # of each belief; -inf while its filter is stopped
        self._watched_until = np.full(count, np.inf)
        self._instruments = np.zeros((count, 2, 2))
        at_rest = np.zeros(count)
        self._activity = Activity.starting(np.ones((count, 2), dtype=complex), at_rest, at_rest)
        self._values = np.zeros((count, len(QUANTITIES)))
        self._variances = np.zeros((count, len(QUANTITIES)))

    def step(self, frame: Frame) -> Estimate:
        # A filter that overflows is found by its results, and must not stop the others.
        with np.errstate(all="ignore"):
            samples = self._reader.read(frame)
            stepping = samples.is_new & (samples.time - self._time <= self._max_gap)
            accepted, contradicted, nis = self._advance(samples, stepping)
            started = self._start(frame, samples, accepted)
            is_current = accepted & ~started & (self._time == frame.time)
            known = is_current | self._forecast(frame.time, ~is_current)

        bad = self._screening.suspects | (self._reader.repeats >= _STUCK_REPEATS)
        suspects = [
            channel for row, phasor in np.argwhere(bad) for channel in self._channels[row][phasor]
        ]
        if not known.any():
            return unobservable([f"gen.{name}.delta" for name in self._machines.names], suspects)
        sigma = np.sqrt(np.maximum(self._variances, SMALLEST_SIGMA**2))
        diagnostics = {"starts": float(started.sum())}
        if accepted.any():
            diagnostics["nis"] = float(nis[accepted].mean())
        return Estimate(
            np.where(known[:, None], self._values, np.nan).ravel(),
            sigma=np.where(known[:, None], sigma, np.nan).ravel(),
            suspects=suspects,
            model_alarm=bool(contradicted.any()),
            diagnostics=diagnostics,
        )

    def _advance(self, samples: Samples, stepping: Mask) -> tuple[Mask, Mask, Floats]:
        """Move the `stepping` filters to their samples.

        Return which samples were accepted, which contradict the model, and the NIS of each.
        """
        if not stepping.any():
            return stepping, stepping, np.zeros(len(stepping))
        filters = self._filters
        span = np.where(stepping, samples.time - self._time, _IDLE_SPAN)
        speed = self._belief.mean[:, SPEED]
        activity = self._activity.after(samples, span, speed, filters.turn(self._belief, span))
        prediction = filters.predict(
            self._belief,
            activity.drive_to_sample(span, samples.sigmas, self._machines.x2),
            self._instruments,
            (self._activity.reference, activity.reference),
        )
        innovation = filters.innovation(prediction, samples)
        verdict = self._screening.judge(stepping, samples, innovation, activity.jumps)
        learning = np.where(verdict.unexplained, 0.0, activity.learning(samples.sigmas))
        corrected = filters.update(prediction, innovation, learning, verdict.unexplained)

        accepted = verdict.accepted & _is_sound(corrected)
        self._belief = _chosen(accepted, filters.belief(corrected), self._belief)
        self._activity = _chosen(accepted, activity, self._activity)
        self._time[accepted] = samples.time[accepted]
        self._keep_outputs(accepted, corrected)
        self._time[verdict.lost | (verdict.accepted & ~accepted)] = -np.inf
        return accepted, verdict.unexplained, innovation.nis

    def _start(self, frame: Frame, samples: Samples, accepted: Mask) -> Mask:
        """Start the filters that need it, and return which they are.

        A filter starts as if its machine were in a large swing. If the current then stays put, the
        machine is at rest, which says much about its state. The filter starts again, knowing that.
        """
        voltage = np.abs(samples.phasors[:, VOLTAGE])
        is_normal = (voltage > _STARTING_VOLTAGES[0]) & (voltage < _STARTING_VOLTAGES[1])
        anew: Mask = samples.is_new & is_normal & (samples.time - self._time > self._max_gap)
        watched = accepted & (samples.time >= self._watched_until)
        if not (anew | watched).any():
            return anew
        departure = self._activity.departure
        noise = relative_noise(samples.phasors, samples.sigmas)
        resting = watched & (departure < _RESTING_DEPARTURE + 4 * noise)
        self._watched_until[watched] = np.inf
        self._watched_until[anew] = samples.time[anew] + _WATCH_TIME

        starting: Mask = anew | resting
        speed = np.where(resting, self._belief.mean[:, SPEED], 0.0)
        unrest = np.where(resting, np.maximum(departure - 2 * noise, 0) / _SWINGING_DEPARTURE, 1.0)
        belief = self._filters.start(self._belief, samples, speed, unrest)
        activity = Activity.starting(samples.phasors, speed, unrest)
        self._belief = _chosen(starting, belief, self._belief)
        self._activity = _chosen(starting, activity, self._activity)
        self._time[starting] = samples.time[starting]
        self._screening.forget(starting)
        stated = self._model.terminal_errors(frame)[self._model.has_pmu]
        sigmas = np.hypot(stated, self._screening.bias_sigmas[:, :, None])
        self._instruments[starting] = sigmas[starting]
        return starting

    def _forecast(self, time: float, wanted: Mask) -> Mask:
        """Predict the outputs at `time` and leave the beliefs alone. Return where that worked."""
        known: Mask = wanted & (time - self._time <= self._max_gap)
        if not known.any():
            return known
        span = np.where(known, time - self._time, 0.0)
        drive = self._activity.drive_without_sample(span, self._filters.turn(self._belief, span))
        reference = self._activity.reference
        prediction = self._filters.predict(
            self._belief, drive, self._instruments, (reference, reference)
        )
        known &= _is_sound(prediction)
        self._keep_outputs(known, prediction)
        return known

    def _keep_outputs(self, machines: Mask, prediction: Gaussians) -> None:
        values, variances = self._filters.outputs(prediction)
        self._values[machines] = values[machines]
        self._variances[machines] = variances[machines]


def _is_sound(gaussians: Gaussians) -> Mask:
    sound: Mask = np.isfinite(gaussians.mean.sum(axis=1) + gaussians.covariance.sum(axis=(1, 2)))
    return sound


def _chosen(machines: Mask, new: Batch, old: Batch) -> Batch:
    """Return `new` for these machines, and `old` for the others."""
    if machines.all():
        return new
    return type(new)._make(
        np.where(machines.reshape(-1, *[1] * (ours.ndim - 1)), ours, theirs)
        for ours, theirs in zip(new, old, strict=True)
    )
