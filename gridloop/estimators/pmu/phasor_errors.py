"""The lasting errors of a grid's phasors: those of the branches, and those of the instruments.

Each error t is in units of its tolerance. With the ratio and phase errors e and f, and an offset o
on each of a phasor's two channels, the reading of the phasor Z = C(t) v is about

    z = Z + (e + j f) Z + o_1 u_1 + o_2 u_2

where u is the change of the phasor for a unit change of that channel.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from gridloop.core.accuracy import LOADS, Accuracy
from gridloop.core.arrays import Complexes, Floats, Indices, Mask
from gridloop.models.grid.admittance import LINE_TOLERANCES
from gridloop.models.grid.machine_data import MACHINE_TABLES
from gridloop.models.grid.model import GridModel
from gridloop.models.grid.parameter_errors import ParameterErrors

# What has no stated tolerance gets a small one, so that it can be blamed if it is grossly wrong.
_UNSTATED_SHARE = 0.1  # of `LINE_TOLERANCES`
_UNSTATED_INSTRUMENT = 2e-4  # relative, and rad
_FIRST_OFFSET = 2  # among the kinds of an instrument's errors, after ratio and phase


def states_errors(model: GridModel, tolerances: Mapping[str, float]) -> bool:
    """Return whether a tolerance other than a machine's, or a phasor's lasting error, is stated."""
    channels = [model.channels[index] for index in (*model.map.first, *model.map.second)]
    has_tolerance = any(path.partition(".")[0] not in MACHINE_TABLES for path in tolerances)
    return has_tolerance or any(channel.has_lasting_errors for channel in channels)


class PhasorErrors:
    """The p errors: first the branches' parameters, and then the instruments' errors.

    `tolerances` are the relative sigmas of the model's parameters, by path.
    """

    def __init__(self, model: GridModel, tolerances: Mapping[str, float]) -> None:
        self._model = model
        of_branches = {
            pattern.replace("*", branch): _UNSTATED_SHARE * sigma
            for branch in model.branches
            for pattern, sigma in LINE_TOLERANCES.items()
        }
        # No phasor depends on a parameter that belongs to no branch.
        of_branches |= {
            path: sigma for path, sigma in tolerances.items() if path.startswith("branches.")
        }
        self.parameters = ParameterErrors(model.network, of_branches)
        self.first_instrument = len(self.parameters.paths)
        """The index of the first error of an instrument."""

        firsts = [model.channels[index] for index in model.map.first]
        seconds = [model.channels[index] for index in model.map.second]
        self._sigma = np.array(
            [
                [channel.ratio_sigma or _UNSTATED_INSTRUMENT for channel in firsts],
                [channel.phase_sigma or _UNSTATED_INSTRUMENT for channel in firsts],
                [channel.offset_sigma for channel in firsts],
                [channel.offset_sigma for channel in seconds],
            ]
        )
        self._kinds, instruments = np.nonzero(self._sigma)
        self.instruments: Indices = instruments
        """The phasor of each of the instruments' errors."""
        self._instrument_sigma: Floats = self._sigma[self._kinds, instruments]
        self.sigma: Floats = np.concatenate([self.parameters.sigma, self._instrument_sigma])
        """The tolerance of each error, shape (p,)."""
        self.count = len(self.sigma)
        labels = [path.rpartition(".")[2] for path in self.parameters.paths]
        for kind, phasor in zip(self._kinds, instruments.tolist(), strict=True):
            labels.append(f"{kind} of {model.map.phasors[phasor].unit}")
        self.kinds: list[Mask] = [np.array(labels) == label for label in dict.fromkeys(labels)]
        """The errors of each kind, such as all reactances or the ratio errors of all voltages."""
        self.is_offset: Mask = self._kinds >= _FIRST_OFFSET
        """Which of the instruments' errors are offsets."""
        self._by_transformer: dict[Accuracy, list[int]] = {}
        for phasor, channel in enumerate(firsts):
            if channel.transformer:
                self._by_transformer.setdefault(channel.transformer, []).append(phasor)

    def instrument_slopes(self, phasors: Complexes) -> Complexes:
        """Return dz/dt for each error of an instrument, from phasors of the shape (..., m)."""
        by_kind = np.stack(self._slopes_by_kind(phasors), axis=-2)
        return by_kind[..., self._kinds, self.instruments] * self._instrument_sigma

    def corrected(self, phasors: Complexes, errors: Floats) -> Complexes:
        """Return the readings, shape (..., m), without the instruments' share of the errors."""
        sizes = np.zeros(self._sigma.shape)
        sizes[self._kinds, self.instruments] = (
            errors[self.first_instrument :] * self._instrument_sigma
        )
        corrected = phasors.copy()
        for slopes, size in zip(self._slopes_by_kind(phasors), sizes, strict=False):
            corrected -= slopes * size
        return corrected

    def _slopes_by_kind(self, phasors: Complexes) -> list[Complexes]:
        """Return dz/de and dz/df, and then u_1 and u_2 if any channel has an offset."""
        ratio = phasors.copy()
        phase = 1j * phasors
        for accuracy, group in self._by_transformer.items():
            loads = np.abs(phasors[..., group]) / accuracy.rating
            ratio[..., group] *= np.interp(loads, LOADS, accuracy.ratio) / accuracy.ratio[-1]
            phase[..., group] *= np.interp(loads, LOADS, accuracy.phase) / accuracy.phase[-1]
        if not self.is_offset.any():
            return [ratio, phase]
        polar = self._model.map.polar
        first_offset = np.where(polar, np.exp(1j * np.angle(phasors)), 1.0)
        second_offset = np.where(polar, 1j * phasors, 1j)
        return [ratio, phase, first_offset, second_offset]


class PhasorJacobian:
    """J = dz/dt, shape (m, p), at some errors and branch statuses, for any voltages.

    Its pattern is fixed, so it is handled as the list of its entries, column by column.
    """

    def __init__(self, model: GridModel, errors: PhasorErrors, at: Floats, closed: Mask) -> None:
        self._errors = errors
        parameters = errors.parameters
        network = parameters.corrected(at[: errors.first_instrument])
        columns, phasors = np.nonzero(parameters.branches[:, None] == model.branch_of)
        two_ports = parameters.two_port_slopes(network, closed)
        self._coefficients = two_ports[columns, model.end_of[phasors]]  # (entries, 2)
        self._buses = network.ends[model.branch_of[phasors]]
        self.branch_entries = slice(len(phasors))
        """The entries of the branches' parameters. The rest have a column each."""
        self.rows: Indices = np.concatenate([phasors, errors.instruments])
        """The phasor of each entry."""
        self.columns = np.concatenate([columns, np.arange(errors.first_instrument, errors.count)])
        """The error of each entry."""
        self._starts = np.searchsorted(self.columns, np.arange(errors.count + 1))
        self._phasor_count = len(model.bus_of)
        self._offsets = len(phasors) + np.flatnonzero(errors.is_offset)
        self._is_rectangular = ~model.map.polar[self.rows[self._offsets]]
        self._row_buses = model.bus_of[self.rows]

    def entries(self, voltages: Complexes, phasors: Complexes) -> Complexes:
        """Return the entries for voltages of the shape (..., n), and their phasors (..., m)."""
        of_branches = (voltages[..., self._buses] * self._coefficients).sum(axis=-1)
        return np.concatenate([of_branches, self._errors.instrument_slopes(phasors)], axis=-1)

    def linear_entries(self, extended: Complexes, matrix: Complexes) -> Complexes:
        """Return the entries as linear functions of (v, 1), shape (..., n + 1). `matrix` is C.

        The offsets of a phasor in polar form are left out. They act nearly like ratio and phase.
        """
        voltages = extended[..., :-1]
        entries = self.entries(voltages, voltages @ matrix.T)
        entries[..., self._offsets] *= extended[..., -1:] * self._is_rectangular
        return entries

    def directions(self, voltages: Complexes) -> Complexes:
        """Return exp(j angle) of the voltage at each entry's phasor. The entry turns with it."""
        directions: Complexes = np.exp(1j * np.angle(voltages))[self._row_buses]
        return directions

    def transposed(self, entries: Complexes) -> sparse.csr_array:
        """Return the transpose of the matrix that has these entries, shape (p, m)."""
        shape = self._errors.count, self._phasor_count
        return sparse.csr_array((entries, self.rows, self._starts), shape=shape)

    def of_branches(self, entries: Complexes) -> sparse.csr_array:
        """Return only those rows of `transposed` that belong to the branches' parameters."""
        count = self._errors.first_instrument
        part = self.branch_entries
        return sparse.csr_array(
            (entries[part], self.rows[part], self._starts[: count + 1]),
            shape=(count, self._phasor_count),
        )
