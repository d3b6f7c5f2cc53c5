"""The Jacobians of the AC/DC microgrid's equations by its lasting errors.

The p errors t are in units of their stated tolerances. First come those of the parameters, as in
`gridloop.models.acdc.parameter_errors`. Then come the ratio errors e, the phase errors f and the
offsets o of the instruments, which to first order read

    a phasor         Z (1 + e + j f) + o
    anything else    z (1 + e) + o

Behind a transformer, e and f grow at low load as the limits of its class do.

The Jacobians depend on the estimated state alone. If they were formed from the readings, they would
share their noise with the residuals, and the learned ratios would be biased.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from gridloop.core.accuracy import LOADS, Accuracy
from gridloop.core.arrays import Complexes, Floats, Mask
from gridloop.core.phasors import PhasorMap
from gridloop.models.acdc.circuit import PARTS
from gridloop.models.acdc.model import AcDcModel
from gridloop.models.acdc.parameter_errors import ParameterErrors
from gridloop.models.acdc.vsc import PHASES

_LEAST_DC_VOLTAGE = 0.1  # pu; avoids a division by zero


@dataclass(frozen=True)
class Slopes:
    """The derivatives by the p errors at one state, in per unit."""

    readings: Floats
    """Of the channels `model.measured`, shape (readings, p)."""
    outputs: Floats
    """Of `model.outputs`, shape (outputs, p)."""
    inner_voltages: Complexes
    """Of V + Z I - M Vdc with the measured M, shape (converters, phases, p)."""
    dc_currents: Floats
    """Of the DC current by eq. (31) with the measured M, shape (converters, p)."""
    balances: Floats
    """Of the power balance of eq. (54), shape (converters, p)."""


def states_tolerances(model: AcDcModel) -> bool:
    """Return whether any parameter, or any channel that is used, has a stated tolerance."""
    return bool(model.tolerances or InstrumentErrors(model).channels)


class ErrorSlopes:
    """Lists a model's lasting errors, and gives their `Slopes` at any voltage vector."""

    def __init__(self, model: AcDcModel) -> None:
        self._model = model
        converters = model.parameters.converters.values()
        measured = [model.channels[index].signal for index in model.measured.tolist()]
        terminals = [
            f"bus.{vsc.ac_bus}.{phase}.v_{part}"
            for vsc in converters
            for phase in PHASES
            for part in PARTS
        ]
        dc_voltages = [f"bus.{vsc.dc_bus}.v" for vsc in converters]
        self._sections = np.cumsum([len(measured), len(model.outputs), len(terminals)])
        signals = [*measured, *model.outputs, *terminals, *dc_voltages]
        self._parameters = ParameterErrors(model.parameters, model.tolerances, signals)
        self._instruments = InstrumentErrors(model)
        self.paths = self._parameters.paths
        """The parameters of the first errors."""
        self.channels = self._instruments.channels
        """The channels of each of the remaining errors."""
        self.count = len(self.paths) + len(self.channels)
        """p, the number of errors."""

    def at(self, voltages: Floats) -> Slopes:
        """Return the derivatives at this voltage vector. The converters' currents are causes."""
        model = self._model
        circuit = model.circuit
        currents = circuit.currents(voltages)
        phasors = voltages[: circuit.ac_size] + 1j * voltages[circuit.ac_size : 2 * circuit.ac_size]
        inner = circuit.terminals @ phasors + circuit.converters.impedance(currents) * currents
        v_dc = np.maximum(circuit.dc_voltages @ voltages, _LEAST_DC_VOLTAGE)[:, None]
        modulation = inner / v_dc

        # The last row stands for the modulation indices that no channel reads.
        values = np.zeros(len(model.channels) + 1)
        values[model.measured] = model.measured_rows @ voltages
        values[model.modulation_channels] = np.stack([modulation.real, modulation.imag], axis=-1)
        by_instrument = self._instruments.slopes(values)
        parts = by_instrument[model.modulation_channels]
        d_modulation = parts[:, :, 0] + 1j * parts[:, :, 1]

        by_parameter = self._parameters.signals(voltages)
        d_readings, d_outputs, d_terminals, d_v_dc = np.split(by_parameter, self._sections)
        d_terminals = (d_terminals[::2] + 1j * d_terminals[1::2]).reshape(*inner.shape, -1)
        d_inner = d_terminals + self._parameters.impedance(currents) * currents[..., None]
        total_current = np.abs(currents).sum(axis=1, keepdims=True)
        d_switching_current = self._parameters.switching * total_current
        switching_current = circuit.converters.switching * total_current
        i_dc = (circuit.dc_currents @ voltages)[:, None]

        def power(voltage_slopes: Complexes) -> Floats:
            mean: Floats = (voltage_slopes * currents.conj()[..., None]).real.mean(axis=1)
            return mean

        def padded(slopes: Floats) -> Floats:
            return np.hstack([slopes, np.zeros((len(slopes), len(self.channels)))])

        d_balances = (
            power(d_inner) + (i_dc + switching_current) * d_v_dc + v_dc * d_switching_current
        )
        # The true index is the measured one minus its error.
        return Slopes(
            readings=np.hstack([d_readings, by_instrument[model.measured]]),
            outputs=padded(d_outputs),
            inner_voltages=np.concatenate(
                [d_inner - modulation[..., None] * d_v_dc[:, None], d_modulation * v_dc[..., None]],
                axis=-1,
            ),
            dc_currents=np.hstack([-d_switching_current, power(d_modulation)]),
            balances=padded(d_balances),
        )

    def causes(self, gross: Mask) -> tuple[list[str], list[int]]:
        """Return the parameters and the channels of the errors in a mask of the shape (p,)."""
        first = len(self.paths)
        paths = [self.paths[index] for index in np.flatnonzero(gross[:first])]
        channels = [self.channels[index] for index in np.flatnonzero(gross[first:])]
        return paths, [channel for group in channels for channel in group]


class InstrumentErrors:
    """The ratio errors, phase errors and offsets that the channels state."""

    def __init__(self, model: AcDcModel) -> None:
        channels = model.channels
        phasors = PhasorMap(channels)
        self._phasors = phasors
        self._first = np.arange(len(channels))  # of each channel's phasor, or the channel itself
        self._first[phasors.second] = phasors.first
        in_use = {*model.measured.tolist(), *model.modulation_channels.ravel().tolist()} - {-1}

        # The error `column` changes the channel `row` by sigma times a ratio, phase or offset term.
        columns: dict[tuple[int, int], int] = {}
        entries = []
        transformers: dict[Accuracy, list[int]] = defaultdict(list)
        for row in sorted(in_use):
            channel = channels[row]
            first = int(self._first[row])
            stated = [
                (first, channel.ratio_sigma),
                (first, channel.phase_sigma),
                (row, channel.offset_sigma),
            ]
            for term, (owner, sigma) in enumerate(stated):
                if sigma:
                    column = columns.setdefault((term, owner), len(columns))
                    entries.append((row, column, term, sigma))
            if channel.transformer:
                transformers[channel.transformer].append(row)
        table = np.array(entries).reshape(-1, 4)
        self._rows, self._columns, self._terms = table[:, :3].T.astype(np.intp)
        self._sigmas = table[:, 3]
        self._transformers = [(key, np.array(rows)) for key, rows in transformers.items()]
        self.channels: list[list[int]] = [
            self._rows[self._columns == column].tolist() for column in range(len(columns))
        ]

    def slopes(self, values: Floats) -> Floats:
        """Return the derivatives of channels with these true values, shape (values, errors)."""
        first = self._phasors.first
        second = self._phasors.second
        ratio_terms = values.copy()
        phase_terms = np.zeros(len(values))
        phase_terms[first] = -values[second]
        phase_terms[second] = values[first]
        sizes = np.hypot(ratio_terms, phase_terms)
        for accuracy, rows in self._transformers:
            loads = sizes[rows] / accuracy.rating
            ratio_terms[rows] *= np.interp(loads, LOADS, accuracy.ratio) / accuracy.ratio[-1]
            phase_terms[rows] *= np.interp(loads, LOADS, accuracy.phase) / accuracy.phase[-1]
        terms = np.array([ratio_terms, phase_terms, np.ones(len(values))])
        slopes = np.zeros((len(values), len(self.channels)))
        slopes[self._rows, self._columns] = self._sigmas * terms[self._terms, self._rows]
        return slopes
