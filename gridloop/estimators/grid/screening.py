"""Takes out the readings that would lead a fit to a wrong solution, where its tests mean nothing.

- A voltage magnitude that no energised bus has. Forecasts are too rough to hold the fit against it.
  A low one is kept if the fit of the other readings is low there too, as in a short circuit.
- A voltage angle that is far off, as from a reversed voltage transformer or the wrong phase. A fit
  turns all the voltages with it, and then blames the current phasors.

An angle is in doubt if it has jumped away from the last estimate, or at first is far from the flat
start. The frame is then fitted as it is, with those angles turned by half a turn, and with their
expected values. They are bad if the first fit is far worse than another. If the PMUs' clock has
jumped, the currents have turned too, and it is not.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from gridloop.core.arrays import Floats, Indices, Mask
from gridloop.core.estimates import Estimate
from gridloop.core.frames import Frame
from gridloop.estimators.grid.ac_fit import AcProblem, Solution
from gridloop.estimators.grid.starts import rough_fit
from gridloop.estimators.grid.subgrids import Method
from gridloop.models.grid.equations import Quantity
from gridloop.models.grid.model import GridModel

_LOWEST_VOLTAGE = 0.3  # pu
_HIGHEST_VOLTAGE = 2.0  # pu
_CONFIRMING_VOLTAGE = 0.5  # pu, in the fit of the other readings
_SAG = 0.85  # pu; a short circuit pulls other buses below this
_NOISE_SIGMAS = 5.0  # a reading that is within this many sigmas of 1 pu is always kept
_JUMP = 0.7  # rad
# Changing the angles must lower the cost to this share, and by at least this much.
_CHANGED_SHARE = 0.25
_LEAST_DROP = 100.0
_TOLERANCE = 1e-4  # pu and radians
_MOST_ITERATIONS = 15


class Screened:
    """Gives `method` each frame without such readings, and names them."""

    def __init__(self, model: GridModel, method: Method) -> None:
        self._model = model
        self._meters = meters = model.meters
        self._method = method
        self._magnitudes = np.flatnonzero(meters.quantities[: len(meters.channels)] == Quantity.VM)
        self._magnitude_channels = meters.channels[self._magnitudes]
        self._angle_channels = meters.channels[meters.angles]
        self._angle_buses = meters.points[meters.angles]
        self._expected_angles: Floats | None = None
        self._turn: Floats | float = 0.0  # of the estimates in the last step, in radians

    def step(self, frame: Frame) -> Estimate:
        """Return the estimate of this frame."""
        bad = self._impossible_magnitudes(frame)
        if len(self._angle_channels):
            bad += self._reversed_angles(_without(frame, bad))
        estimate = self._method.step(_without(frame, bad))
        if len(self._angle_channels) and estimate.values is not None:
            angles = np.asarray(estimate.values)[1::2][self._angle_buses]
            self._turn = angles - self._expected_angles
            self._expected_angles = angles
        if not bad:
            return estimate
        return replace(estimate, suspects=[*bad, *estimate.suspects], alarm=True)

    def _impossible_magnitudes(self, frame: Frame) -> list[int]:
        voltages = frame.values[self._magnitude_channels]
        is_bad = (voltages < _LOWEST_VOLTAGE) | (voltages > _HIGHEST_VOLTAGE)
        if not is_bad.any():
            return []
        noise = _NOISE_SIGMAS * self._model.row_sigmas(frame)[self._magnitudes]
        is_bad &= np.isfinite(voltages) & (np.abs(voltages - 1) > noise)
        if is_bad.any() and (voltages[~is_bad] < _SAG).any():
            others = _without(frame, self._magnitude_channels[is_bad].tolist())
            is_bad &= ~((voltages < _LOWEST_VOLTAGE) & self._fitted_low(others))
        return list(self._magnitude_channels[is_bad].tolist())

    def _fitted_low(self, frame: Frame) -> Mask:
        """Return whether the fit of this frame has a low voltage, for each magnitude's bus."""
        buses = self._meters.points[self._magnitudes]
        readings = self._meters.readings(frame.values)
        problem = self._problem(frame, readings)
        if not problem.dark:
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                fit = self._fit(problem, readings, frame)
                if fit.converged:
                    return np.less(np.exp(fit.state.real[buses]), _CONFIRMING_VOLTAGE)
        return np.zeros(len(buses), dtype=bool)

    def _reversed_angles(self, frame: Frame) -> list[int]:
        if self._expected_angles is None:
            nothing = np.full(len(self._meters.points), np.nan)
            flat = self._meters.start(nothing, self._model.closed(frame))
            self._expected_angles = flat.imag[self._angle_buses]
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            moves = frame.values[self._angle_channels] - self._expected_angles
            # Off the nominal frequency, the angles turn alike in every step.
            in_doubt = np.maximum(np.cos(moves), np.cos(moves - self._turn)) < np.cos(_JUMP)
            if in_doubt.any() and self._fits_better_changed(
                frame, self._meters.angles[in_doubt], self._expected_angles[in_doubt]
            ):
                return list(self._angle_channels[in_doubt].tolist())
        return []

    def _fits_better_changed(self, frame: Frame, rows: Indices, expected: Floats) -> bool:
        readings = self._meters.readings(frame.values)
        problem = self._problem(frame, readings)
        if problem.dark:
            return False
        changed = np.tile(readings, (2, 1))
        changed[:, rows] = readings[rows] + np.pi, expected
        try:
            before, *after = (self._fit(problem, z, frame).cost for z in (readings, *changed))
        except np.linalg.LinAlgError:
            return False
        return min(after) < min(_CHANGED_SHARE * before, before - _LEAST_DROP)

    def _problem(self, frame: Frame, readings: Floats) -> AcProblem:
        present = np.isfinite(readings[: len(self._meters.channels)])
        return AcProblem(self._model, self._model.closed(frame), present).signed

    def _fit(self, problem: AcProblem, readings: Floats, frame: Frame) -> Solution:
        sigma = self._model.row_sigmas(frame)
        closed = self._model.closed(frame)
        flat = self._meters.start(np.where(problem.used, readings, np.nan), closed)
        start = rough_fit(problem, readings, sigma, flat, _MOST_ITERATIONS)
        return problem.solve(readings, sigma, *start, _TOLERANCE, _MOST_ITERATIONS)


def _without(frame: Frame, channels: list[int]) -> Frame:
    if not channels:
        return frame
    values = frame.values.copy()
    values[channels] = np.nan
    return replace(frame, values=values)
