"""Our best estimator for a grid with PMUs."""

from typing import Annotated

import numpy as np
from pydantic import Field

from gridloop.core.arrays import Complexes, Floats
from gridloop.core.estimates import Estimate, Estimator
from gridloop.core.frames import Frame
from gridloop.estimators.level_filter import LevelFilter
from gridloop.estimators.phasor_fit import Fit, grid_model, polar_sigma, unobservable
from gridloop.estimators.snapshot_cleaner import SnapshotCleaner
from gridloop.models.base import Model


class PmuTracker(Estimator):
    """Names wrong breaker statuses and bad phasors, corrects both, and smooths what the currents cannot fix.

    Currents fix the differences between voltages very well, so nearly all of a snapshot's error is common to all buses.
    The mean of ln V holds that part. Its real part, the level, and its imaginary part, the angle, are each smoothed by
    an adaptive filter, the angle with the PMUs' frequency as its trend. The voltages then follow by regression.
    """

    def __init__(self, model: Model, *, false_alarms: Annotated[float, Field(gt=0, lt=1)] = 1e-3) -> None:
        """`false_alarms` is the chance that a sound snapshot has a phasor named as bad."""
        self._model = grid_model(model)
        self.outputs = model.outputs
        self._cleaner = SnapshotCleaner(self._model, false_alarms)
        self._frequencies = np.flatnonzero([channel.role == "frequency" for channel in model.channels])
        self._filters: tuple[LevelFilter, LevelFilter] | None = None
        self._last: tuple[float, Complexes, float] = (0.0, np.ones(1, dtype=complex), 0.0)

    def step(self, frame: Frame) -> Estimate:
        model = self._model
        phasors, sigma = model.phasors(frame)
        # Phasors of different instants do not fit one state.
        times = frame.times[model.map.first]
        sampled = float(np.nanmax(times)) if np.isfinite(times).any() else frame.time
        cleaned = self._cleaner.clean(np.where(times == sampled, phasors, np.nan), sigma, model.closed(frame))
        if isinstance(cleaned, list):
            return unobservable(cleaned)
        voltages, sigma = self._smoothed(cleaned.fit, frame, sampled)
        return Estimate(
            model.polar(voltages),
            sigma=sigma,
            suspects=[*model.map.first[cleaned.bad], *model.map.second[cleaned.bad]],
            wrong_branches=[model.branches[index] for index in np.flatnonzero(cleaned.wrong).tolist()],
            diagnostics={"cost": cleaned.fit.cost},
        )

    def _smoothed(self, fit: Fit, frame: Frame, sampled: float) -> tuple[Complexes, Floats]:
        voltages, variance = fit.voltages, fit.covariance.diagonal().real
        if np.abs(voltages).min() < 0.05:  # a dead bus has no logarithm
            return voltages, polar_sigma(voltages, variance, variance)
        last_time, last_voltages, last_angle = self._last
        level = float(np.log(np.abs(voltages)).mean())
        angle = last_angle + float(np.angle(voltages / last_voltages).mean())
        slopes = 1 / (len(voltages) * voltages)
        shared = fit.covariance @ slopes.conj()
        common = float((slopes @ shared).real)
        if self._filters is None:
            self._filters = LevelFilter(level), LevelFilter(angle)
        elif sampled <= last_time:  # a value that is held says nothing new
            return voltages, polar_sigma(voltages, variance, variance)
        self._last = sampled, voltages, angle

        slip, slip_sigma = self._slip(frame, sampled)
        dt, noise = sampled - last_time, np.sqrt(common)
        levels, of_level = self._filters[0].update(dt, np.array([level, np.nan]), np.array([noise, 1.0]))
        angles, of_angle = self._filters[1].update(dt, np.array([angle, slip]), np.array([noise, slip_sigma]))
        gain = shared / common
        voltages = voltages + gain * complex(levels[0] - level, angles[0] - angle)
        turned = gain * np.exp(-1j * np.angle(voltages))
        rest = np.maximum(variance - np.abs(gain) ** 2 * common, 0.0)
        along = rest + turned.real**2 * of_level + turned.imag**2 * of_angle
        across = rest + turned.imag**2 * of_level + turned.real**2 * of_angle
        return voltages * np.exp(1j * angles[1] * (frame.time - sampled)), polar_sigma(voltages, along, across)

    def _slip(self, frame: Frame, sampled: float) -> tuple[float, float]:
        """The mean angle's rate by the PMUs' frequencies, and its sigma."""
        chosen = self._frequencies[frame.times[self._frequencies] == sampled]
        if len(chosen) < 3:
            return np.nan, 1.0
        values, sigma = frame.values[chosen], float(self._model.sigma[chosen].max())
        apart = np.abs(values - np.median(values))
        values = values[apart <= 10 * max(float(np.median(apart)), sigma)]
        # Buses without a usable frequency swing too.
        unseen = max(1 / len(values) - 1 / len(self._model.network.buses), 0.0) * float(values.var())
        slip = values.mean() - self._model.map.phasors[0].frequency
        return 2 * np.pi * slip, 2 * np.pi * np.sqrt(sigma**2 / len(values) + unseen + 1e-11)
