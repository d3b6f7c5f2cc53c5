"""Picks the machines that have a PMU, and each new sample of their terminals."""

from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Complexes, Floats, Mask
from gridloop.core.errors import OptionError
from gridloop.core.frames import Frame
from gridloop.models.base import Model
from gridloop.models.grid.machine_model import MachineGridModel

VOLTAGE, CURRENT = range(2)
"""The columns of an array that has an entry for each of a machine's two phasors."""

_SMALLEST_SIGMA = 1e-4  # pu; the error of one integration step is of this size
_DEAD_VOLTAGE = 0.02  # pu; a smaller phasor has no useful angle
_NOISY_RUN = 5  # samples


def machine_model(model: Model) -> MachineGridModel:
    """Return the model. Raises `OptionError` unless it has a machine with a PMU."""
    if not isinstance(model, MachineGridModel):
        raise OptionError(
            ("kind",),
            "this estimator needs a model of the machines, which the plant `nordic` has with "
            "machines = true",
        )
    if not model.has_pmu.any():
        raise OptionError(
            ("sensors",),
            "this estimator needs a PMU that measures the voltage and the current at a machine's "
            f"bus, such as '{next(iter(model.parameters.machines.values())).bus}', and none of "
            "its sensors has one",
        )
    return model


class Samples(NamedTuple):
    """One sample of each of m machines. The other fields count only where it `is_new`."""

    is_new: Mask  # (m,)
    time: Floats  # (m,), in seconds
    phasors: Complexes  # (m, 2), in per unit of the machine's rating
    sigmas: Floats  # (m, 2), of the real and of the imaginary part


class SampleReader:
    """Reads the machines that have a PMU, and passes each sample on only once.

    A sample is new if its voltage and current have the same time, which is later than that of the
    last sample. A phasor is stuck if it was noisy, and then repeats itself exactly with new times.
    """

    def __init__(self, model: MachineGridModel) -> None:
        self._model = model
        count = int(model.has_pmu.sum())
        self._time = np.full(count, -np.inf)
        self._phasors = np.zeros((count, 2), dtype=complex)
        self._noisy_run = np.zeros((count, 2), dtype=int)
        self.repeats = np.zeros((count, 2), dtype=int)
        """For how many samples each phasor has been stuck."""

    def read(self, frame: Frame) -> Samples:
        """Return what is new in this frame."""
        terminals = self._model.terminals(frame)
        chosen = self._model.has_pmu
        phasors = np.column_stack([terminals.voltage, terminals.current])[chosen]
        sigmas = np.column_stack([terminals.voltage_sigma, terminals.current_sigma])[chosen]
        time = terminals.voltage_time[chosen]
        arrived = (time > self._time) & (time == terminals.current_time[chosen])
        self._count_repeats(arrived, phasors[arrived], sigmas[arrived])
        self._time[arrived] = time[arrived]
        is_alive = np.abs(phasors[:, VOLTAGE]) > _DEAD_VOLTAGE
        return Samples(
            is_new=arrived & is_alive & ~self.repeats.any(axis=1),
            time=time,
            phasors=phasors,
            sigmas=np.maximum(sigmas, _SMALLEST_SIGMA),
        )

    def _count_repeats(self, arrived: Mask, phasors: Complexes, sigmas: Floats) -> None:
        # Readings that are exact or coarsely rounded repeat too, but not after a run of changes.
        change = np.abs(phasors - self._phasors[arrived])
        run = self._noisy_run[arrived]
        is_stuck = (change == 0) & (run >= _NOISY_RUN)
        is_noisy = change > np.maximum(sigmas, _SMALLEST_SIGMA) / 100
        goes_on = is_noisy & (self.repeats[arrived] < _NOISY_RUN)
        self._noisy_run[arrived] = np.where(is_stuck, run, np.where(goes_on, run + 1, 0))
        self.repeats[arrived] = np.where(is_stuck, self.repeats[arrived] + 1, 0)
        self._phasors[arrived] = phasors
