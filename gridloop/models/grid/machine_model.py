"""The operator's model of a grid together with its synchronous machines."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridloop.core.accuracy import LOADS
from gridloop.core.arrays import Complexes, Floats, Indices, Mask
from gridloop.core.frames import Frame
from gridloop.core.signals import Channel
from gridloop.models.grid.admittance import LINE_TOLERANCES
from gridloop.models.grid.machine_data import MachineGridData
from gridloop.models.grid.machine_equations import MACHINE_PARAMETERS, MachineEquations
from gridloop.models.grid.model import GridModel

MACHINE_TOLERANCES = {"machines.*.h": 0.1, "machines.*.x*": 0.1, "machines.*.t*": 0.1}
"""The assumed relative sigmas of a real operator's inertias, reactances and time constants."""

_SMALL_PHASOR = 0.05  # pu
_ABSENT = -1  # as an index, it picks the NaN that `_picked` appends


class Terminals(NamedTuple):
    """What a frame holds of the machines' terminals. Each array has the shape (m,).

    An entry is NaN where the frame has no such reading. A phasor's sigma is that of its real and of
    its imaginary part.
    """

    voltage: Complexes  # pu
    current: Complexes  # out of the machine, in per unit of its rating
    frequency: Floats  # Hz
    voltage_sigma: Floats
    current_sigma: Floats
    frequency_sigma: Floats
    voltage_time: Floats  # when it was sampled, in seconds
    current_time: Floats
    frequency_time: Floats


class MachineGridModel(GridModel):
    """A `GridModel` that also knows the dynamic equations of the grid's m machines.

    Its states, outputs and h(x) are those of the grid alone, so every estimator of a grid works on
    it. `machines` has the dynamic equations, and `terminals` reads their inputs from a frame.
    """

    Parameters = MachineGridData
    field_tolerances = LINE_TOLERANCES | MACHINE_TOLERANCES

    def __init__(self, parameters: MachineGridData, channels: Sequence[Channel]) -> None:
        super().__init__(parameters, channels)
        sheets = list(parameters.machines.values())
        tables = [sheet.model_dump() | {"xq1": sheet.xq1 or sheet.xq} for sheet in sheets]
        self.machines = MachineEquations(
            names=list(parameters.machines),
            frequency=parameters.frequency,
            parameters={
                name: np.array([table[name] for table in tables]) for name in MACHINE_PARAMETERS
            },
            salient=np.array([sheet.xq1 is None for sheet in sheets]),
        )
        """The dynamic equations of all machines."""
        self._to_machine_base = parameters.base_mva / np.array([sheet.s_mva for sheet in sheets])

        buses = [self.network.bus_index[sheet.bus] for sheet in sheets]
        is_voltage = self.branch_of < 0
        branch_counts = np.bincount(self.network.ends.ravel(), minlength=len(self.network.buses))
        # Only a bus's sole branch carries the whole stator current.
        is_stator_current = ~is_voltage & (branch_counts[self.bus_of] == 1)
        signals = np.array([channel.signal for channel in channels], dtype=str)
        self._voltages = _candidates([is_voltage & (self.bus_of == bus) for bus in buses])
        self._currents = _candidates([is_stator_current & (self.bus_of == bus) for bus in buses])
        self._frequencies = _candidates([signals == f"bus.{sheet.bus}.f" for sheet in sheets])
        parts = zip(self.map.first.tolist(), self.map.second.tolist(), strict=True)
        self._with_lasting_errors = [
            (index, first, second)
            for index, (first, second) in enumerate(parts)
            if channels[first].has_lasting_errors or channels[second].has_lasting_errors
        ]
        self.has_pmu: Mask = (self._voltages[0] != _ABSENT) & (self._currents[0] != _ABSENT)
        """Whether the channels hold both the voltage and the current of each machine."""

    @classmethod
    def ordered_parameters(cls, parameters: MachineGridData) -> list[tuple[str, str]]:
        return [
            (f"machines.{name}.{smaller}", f"machines.{name}.{larger}")
            for name, machine in parameters.machines.items()
            for smaller, larger in machine.ordered_reactances()
        ]

    def terminals(self, frame: Frame) -> Terminals:
        """Return each machine's terminal voltage, stator current and bus frequency in this frame.

        The stator current is taken to be the current into the step-up transformer. It is not while
        a fault or a load at the machine's own bus draws a part of it. Where several sensors read
        one quantity, the newest reading counts, and among those the most accurate.
        """
        phasors, sigmas = self.phasors(frame)
        times = frame.times[self.map.first]
        voltage, voltage_sigma, voltage_time = _picked(self._voltages, phasors, sigmas, times)
        current, current_sigma, current_time = _picked(self._currents, phasors, sigmas, times)
        frequency, frequency_sigma, frequency_time = _picked(
            self._frequencies, frame.values, self.sigma, frame.times
        )
        return Terminals(
            voltage=voltage,
            current=current * self._to_machine_base,
            frequency=frequency.real,
            voltage_sigma=voltage_sigma,
            current_sigma=current_sigma * self._to_machine_base,
            frequency_sigma=frequency_sigma,
            voltage_time=voltage_time,
            current_time=current_time,
            frequency_time=frequency_time,
        )

    def terminal_channels(self) -> list[tuple[list[int], list[int]]]:
        """Return the positions of each machine's channels: of its voltage, and of its current."""

        def channels(phasors: Indices) -> list[int]:
            present = phasors[phasors != _ABSENT]
            return [*self.map.first[present].tolist(), *self.map.second[present].tolist()]

        pairs = zip(self._voltages.T, self._currents.T, strict=True)
        return [(channels(voltages), channels(currents)) for voltages, currents in pairs]

    def terminal_errors(self, frame: Frame) -> Floats:
        """Return the sigmas of the stated lasting errors of `terminals`, with the shape (m, 2, 2).

        The second axis is voltage and current, and the third is ratio and phase (in radians). An
        offset counts as the ratio and phase error that it makes in this frame, and the tolerance of
        a machine's rating as a ratio error of its current. Of several sensors, the worst counts.
        """
        sizes = np.nan_to_num(np.abs(self.map.read(frame.values)), nan=1.0)
        sigmas = np.zeros((len(sizes) + 1, 2))  # the last row is that of `_ABSENT`
        for index, first, second in self._with_lasting_errors:
            one, other = self.channels[first], self.channels[second]
            ratio, phase = one.ratio_sigma, one.phase_sigma
            if transformer := one.transformer:
                load = sizes[index] / transformer.rating
                ratio *= np.interp(load, LOADS, transformer.ratio) / transformer.ratio[-1]
                phase *= np.interp(load, LOADS, transformer.phase) / transformer.phase[-1]
            offset = max(one.offset_sigma, other.offset_sigma) / max(sizes[index], _SMALL_PHASOR)
            sigmas[index] = math.hypot(ratio, offset), math.hypot(phase, offset)
        voltages = sigmas[self._voltages].max(axis=0)
        currents = sigmas[self._currents].max(axis=0)
        ratings = [self.tolerances.get(f"machines.{name}.s_mva", 0) for name in self.machines.names]
        currents[:, 0] = np.hypot(currents[:, 0], ratings)
        return np.stack([voltages, currents], axis=1)

    def machine_tolerances(self) -> dict[str, Floats]:
        """Return `tolerances` as an array for each of `machines.parameter_names`, shape (m,).

        They are relative sigmas, and 0 for a parameter that is stated to be exact.
        """
        names = self.machines.names
        return {
            key: np.array([self.tolerances.get(f"machines.{name}.{key}", 0.0) for name in names])
            for key in MACHINE_PARAMETERS
        }


def _candidates(masks: Sequence[Mask]) -> Indices:
    """Return each mask's indices as a column, which is filled up with `_ABSENT`."""
    columns = [np.flatnonzero(mask) for mask in masks]
    table = np.full((max([1, *map(len, columns)]), len(columns)), _ABSENT, dtype=np.intp)
    for index, column in enumerate(columns):
        table[: len(column), index] = column
    return table


def _picked(
    candidates: Indices, values: Floats | Complexes, sigmas: Floats, times: Floats
) -> tuple[Complexes, Floats, Floats]:
    """Return the value, sigma and time of each column's newest, then most accurate, reading."""
    present = np.append(np.isfinite(values), False)
    sigmas = np.append(sigmas, np.nan)
    times = np.append(times, np.nan)
    candidates = np.where(present[candidates], candidates, _ABSENT)
    best = np.lexsort((sigmas[candidates], -times[candidates]), axis=0)[0]  # NaN sorts last
    chosen = candidates[best, np.arange(len(best))]
    return np.append(values, complex(np.nan, np.nan))[chosen], sigmas[chosen], times[chosen]
