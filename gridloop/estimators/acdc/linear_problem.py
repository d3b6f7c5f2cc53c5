"""One frame of the AC/DC microgrid as a linear problem z = H x + e, with cov(e) = I.

The state x holds the voltages of the AC buses that can inject current, then the DC voltages, in per
unit. Kron reduction removes all other AC buses, so their zero injections hold exactly.

The first rows are the readings. Each phasor's two rows are rotated to lie along and across it,
where its errors are independent. Then come seven pseudo-measurements for each converter:

    0 = V + Z I - M Vdc    (the real and imaginary parts, in three phases)
    0 = -(sum over the phases of Re(conj(M) I) / 3 + switching |I|) - Idc

`gridloop.models.acdc.vsc` explains the symbols.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from gridloop.core.arrays import Complexes, Floats, Indices, Mask
from gridloop.core.frames import Frame
from gridloop.core.phasors import PhasorMap
from gridloop.core.sigmas import Sigmas
from gridloop.core.signals import SMALLEST_SIGMA
from gridloop.models.acdc.circuit import real_rows
from gridloop.models.acdc.model import AcDcModel, merge_states_by_bus, modulation_or_nominal
from gridloop.models.acdc.vsc import BALANCED_PHASORS
from gridloop.models.observability import undetermined

_CONVERTER_ROWS = 7
_CURRENT_SIGMA = 2e-3  # pu; the error of the current at which the losses are linearised
_DC_VOLTAGE_CHANGE = 0.05  # pu; how far a DC voltage may move when the loads change


@dataclass(frozen=True)
class RowWeights:
    """How one frame's rows are rotated and scaled, so that their errors have the covariance I."""

    phasors: PhasorMap
    directions: Complexes
    """A unit vector along each phasor."""
    sigma: Floats
    """The standard deviation of each rotated row, shape (rows,)."""
    used: Mask
    """Which rows the frame has."""

    def apply(self, matrix: Floats) -> Floats:
        """Return the weighted rows of any matrix, shape (rows, k). Absent rows become zeros."""
        first = self.phasors.first
        second = self.phasors.second
        rotated = (matrix[first] + 1j * matrix[second]) * self.directions.conj()[:, None]
        weighted = matrix.copy()
        weighted[first] = rotated.real
        weighted[second] = rotated.imag
        weighted /= self.sigma[:, None]
        weighted[~self.used] = 0
        return weighted


@dataclass(frozen=True)
class WeightedRows:
    """The rows of one frame, each divided by its sigma. An absent row is all zeros."""

    design: Floats
    """H, shape (rows, states)."""
    values: Floats
    """z, shape (rows,)."""
    used: Mask
    """Which rows are present."""


@dataclass(frozen=True)
class FrameRows(WeightedRows):
    """`WeightedRows` with their weights, by which further columns can be treated alike."""

    weights: RowWeights

    def only(self, kept: Mask) -> "FrameRows":
        """Return the same rows, with all but the `kept` ones absent."""
        return replace(
            self,
            design=self.design * kept[:, None],
            values=self.values * kept,
            used=self.used & kept,
        )


class LinearProblem:
    """Builds each frame's `FrameRows` from its measurements and the converters' equations.

    `converter_sigma` is the standard deviation of the error in those equations, in per unit.
    """

    def __init__(self, model: AcDcModel, converter_sigma: float) -> None:
        self._model = model
        self._converter_sigma = converter_sigma
        circuit = model.circuit
        ac_states, kron = circuit.kron(model.parameters.ac.zero_injection)
        self._ac_states = ac_states
        self._dc_states = [f"bus.{bus}.v" for bus in circuit.dc.buses]
        self.states = [*self._ac_states, *self._dc_states]
        self.spread: Floats = block_diag(kron, np.eye(len(self._dc_states)))
        """The matrix from the state to the circuit's voltage vector."""
        self._reading_rows = model.measured_rows @ self.spread
        channels = [model.channels[index] for index in model.measured.tolist()]
        self._sigmas = Sigmas(channels)
        # An index without a channel is at position -1, and gets the appended zero.
        modulation_sigmas = np.append(model.sigma, 0.0)[model.modulation_channels]
        self._modulation_sigma = modulation_sigmas.max(axis=(1, 2))  # by converter

        converter_groups = len(channels) + np.arange(len(model.modulation_channels))
        self.groups: Indices = np.concatenate(
            [np.arange(len(channels)), converter_groups.repeat(_CONVERTER_ROWS)]
        )
        """Each row's group. A phasor's rows are removed together, and so are a converter's."""
        self.groups[self._sigmas.map.second] = self._sigmas.map.first
        self.is_reading: Mask = self.groups < len(channels)
        """Which rows are readings, and not the converters' equations."""
        self.noise_scale = 1.0
        """A factor on the stated sigmas of the readings."""
        self.undetermined = lru_cache(maxsize=32)(self._find_undetermined)
        """Return the states that are undetermined, given the bytes of `WeightedRows.used`."""

    def channels(self, group: int) -> list[int]:
        """Return a group's channels. Those of a converter are its modulation indices."""
        model = self._model
        reading_count = len(model.measured)
        if group < reading_count:
            positions = model.measured[self.groups[:reading_count] == group]
        else:
            positions = model.modulation_channels[group - reading_count]
        channels: list[int] = positions.ravel().tolist()
        return channels

    def device_count(self, groups: Iterable[int]) -> int:
        """Return the number of PMUs, DMUs and converters that these groups belong to."""
        channels = [self._model.channels[self.channels(group)[0]] for group in groups]
        return len({channel.node or channel.name for channel in channels})

    def of(self, frame: Frame, state: Floats) -> FrameRows:
        """Return the frame's rows, with the converters' losses linearised at this state."""
        model = self._model
        values = frame.values[model.measured]
        reading_sigma, directions = self._sigmas.aligned(values)
        # Each row has its value as a last column, so that both are rotated and scaled alike.
        readings = np.column_stack([self._reading_rows, values])

        modulation = model.modulation(frame)
        currents = model.circuit.currents(self.spread @ state)
        equations = self._converter_rows(modulation_or_nominal(modulation), currents)
        zero_or_nan = 0 * modulation[:, 0].real  # NaN where the modulation index is absent
        pseudo_readings = np.column_stack([equations, zero_or_nan.repeat(_CONVERTER_ROWS)])
        equation_sigma = self._equation_sigma(currents).repeat(_CONVERTER_ROWS)

        rows = np.vstack([readings, pseudo_readings])
        sigma = np.concatenate([self.noise_scale * reading_sigma, equation_sigma])
        sigma = np.maximum(sigma, SMALLEST_SIGMA)
        phasors = self._sigmas.map
        used = np.isfinite(rows[:, -1] / sigma)
        used[phasors.first] = used[phasors.second] = used[phasors.first] & used[phasors.second]
        weights = RowWeights(phasors=phasors, directions=directions, sigma=sigma, used=used)
        rows = weights.apply(rows)
        return FrameRows(
            design=np.ascontiguousarray(rows[:, :-1]),
            values=rows[:, -1],
            used=used,
            weights=weights,
        )

    def load_changes(self) -> Floats:
        """Return the covariance of the state's change when the loads change, shape (n, n).

        The causes are independent, with a standard deviation of 1 pu for each part of an injected
        current, 0.05 pu for a DC voltage, and zero for the slack's voltage.
        """
        circuit = self._model.circuit
        slack = f"bus.{circuit.ac.buses[0]}."
        sigma_by_cause = {}
        for state in self._ac_states:
            if state.startswith(slack):
                sigma_by_cause[state] = 0.0
            else:
                sigma_by_cause[state.replace(".v_", ".i_")] = 1.0
        sigma_by_cause |= dict.fromkeys(self._dc_states, _DC_VOLTAGE_CHANGE)
        to_causes = circuit.rows(list(sigma_by_cause)) @ self.spread
        root: Floats = np.linalg.inv(to_causes) * list(sigma_by_cause.values())
        return root @ root.T

    def _equation_sigma(self, currents: Complexes) -> Floats:
        """Return the standard deviation of each converter's equations, shape (converters,)."""
        # The transistors' drop has the direction of the current, which is uncertain near zero.
        magnitudes = np.abs(currents) + _CURRENT_SIGMA
        drop = self._model.circuit.converters.drop(magnitudes)
        drop_sigma = (drop * _CURRENT_SIGMA / magnitudes).max(axis=1)
        sigma: Floats = np.hypot(
            self._converter_sigma, np.hypot(self._modulation_sigma, drop_sigma)
        )
        return sigma

    def _converter_rows(self, modulation: Complexes, currents: Complexes) -> Floats:
        """Return the rows of the module's seven equations, converter by converter."""
        circuit = self._model.circuit
        inner = circuit.inner_voltages(circuit.converters.impedance(currents))
        voltage_rows = real_rows(np.hstack([inner, -1j * inner]), len(circuit.dc.buses))
        modulation_parts = np.hstack([modulation.real, modulation.imag])
        voltage_rows -= modulation_parts[:, :, None] * circuit.dc_voltages[:, None]
        current_rows = circuit.dc_current_rows(modulation, currents) - circuit.dc_currents
        by_converter = np.hstack([voltage_rows, current_rows[:, None]])
        rows: Floats = by_converter.reshape(-1, circuit.size) @ self.spread
        return rows

    def _find_undetermined(self, used: bytes) -> list[str]:
        modulation = np.tile(BALANCED_PHASORS, (len(self._modulation_sigma), 1))
        currents = 0.1j * modulation  # any ordinary operating point will do for the rank
        rows = np.vstack([self._reading_rows, self._converter_rows(modulation, currents)])
        return merge_states_by_bus(undetermined(rows[np.frombuffer(used, dtype=bool)], self.states))
