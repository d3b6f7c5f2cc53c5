"""The measurement model of the AC/DC paper; see docs/reference/references.md.

The state x holds the real and then the imaginary parts of the AC voltages of the buses that are
not `reduced`, followed by each converter's DC current. Each converter's DC voltage follows from its
AC side, through its modulation index M and its impedance Z:

    Vdc = Re(E+ / M+),    E = V + Z I

The converters' DC voltages and currents then give the other DC voltages by Ohm's law. So for given
M and Z, the voltage vector v of `Circuit` and the readings z are linear in the state:

    v = T(M, Z) x
    z = C v + e

T is what `AcDcModel.spread` returns, and C is `AcDcModel.measured_rows`. All are in per unit.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from gridloop.core.arrays import Complexes, Floats, Indices, Mask
from gridloop.core.errors import OptionError, suggest
from gridloop.core.frames import Frame
from gridloop.core.signals import Channel
from gridloop.models.acdc.circuit import PARTS, AcDcData, Circuit, real_rows
from gridloop.models.acdc.vsc import BALANCED_PHASORS, PHASES, POSITIVE_SEQUENCE, directions
from gridloop.models.base import Model
from gridloop.models.grid.admittance import LINE_TOLERANCES
from gridloop.models.observability import undetermined

_LEAST_MODULATION = 1e-3  # a smaller index counts as absent, since Vdc is divided by it
_LARGEST_READING = 1e3  # pu
_NEGLIGIBLE = 1e-9  # a smaller coefficient is only rounding


class AcDcModel(Model):
    """The operator's model of a three-phase AC grid and a DC grid that are joined by converters.

    A modulation index is an exact input, and has no measurement equation. Where a frame lacks one,
    the DC voltages that depend on its converter are NaN.
    """

    Parameters = AcDcData
    field_tolerances = {  # all assumed
        **{f"ac.{pattern}": sigma for pattern, sigma in LINE_TOLERANCES.items()},
        "dc.branches.*.r": 0.05,
        "converters.*.filter_ohm": 0.1,
        "converters.*.filter_henry": 0.05,
        "converters.*.commutation_time": 0.2,
    }

    def __init__(self, parameters: AcDcData, channels: Sequence[Channel]) -> None:
        super().__init__(parameters, channels)
        circuit = Circuit(parameters)
        self.circuit = circuit
        for bus in parameters.reduced:
            if bus not in parameters.ac.zero_injection:
                hint = suggest(bus, parameters.ac.zero_injection)
                raise OptionError(("reduced",), f"'{bus}' is not one of ac.zero_injection. {hint}")
        ac_states, kron = circuit.kron(parameters.reduced)
        self.kron = kron
        """The matrix from the AC part of the state to the AC part of the voltage vector."""
        dc_states = [f"branch.{line}.from.i" for line in circuit.dc_lines]
        self.states = [*ac_states, *dc_states]

        voltages = [name for name in circuit.names if name.endswith((".v_re", ".v_im", ".v"))]
        self.outputs = voltages + dc_states
        self.output_rows = circuit.rows(self.outputs)
        """The rows of the outputs on the voltage vector."""
        signals = [channel.signal for channel in channels]
        self.measured: Indices = np.flatnonzero([circuit.has(signal) for signal in signals])
        """The positions of the channels that have a measurement equation."""
        self.measured_rows = circuit.rows([signal for signal in signals if circuit.has(signal)])
        """The rows of those channels on the voltage vector."""
        self.modulation_channels: Indices = _modulation_channels(parameters, signals)
        """The channel of each modulation index, shape (converters, phases, 2), or -1 for none."""

        # All DC voltages are linear in the converters' DC voltages and currents.
        count = len(dc_states)
        dc_columns = slice(2 * circuit.ac_size, None)
        to_dc = np.linalg.inv(np.vstack([circuit.dc_voltages, circuit.dc_currents])[:, dc_columns])
        self._converter_count = count
        self._dc_by_converter_voltage = to_dc[:, :count]
        # T without the converters' DC voltages, which are the only part that depends on M and Z.
        self._constant_spread = block_diag(self.kron, to_dc[:, count:])
        self._readings_need = self._needed_converters(self.measured_rows[:, dc_columns])
        self._outputs_need = self._needed_converters(self.output_rows[:, dc_columns])

    def screened(self, frame: Frame) -> tuple[Frame, list[int]]:
        """Return the frame without the readings that no grid could give, and their channels."""
        is_absurd = np.abs(frame.values) > _LARGEST_READING
        if not is_absurd.any():
            return frame, []
        values = np.where(is_absurd, np.nan, frame.values)
        return replace(frame, values=values), np.flatnonzero(is_absurd).tolist()

    def modulation(self, frame: Frame) -> Complexes:
        """Return the frame's modulation indices, shape (converters, phases).

        A converter's row is NaN if any of its six values is absent, or if its index is about zero.
        """
        parts = np.append(frame.values, np.nan)[self.modulation_channels]  # -1 picks the NaN
        modulation: Complexes = parts[..., 0] + 1j * parts[..., 1]
        is_valid = np.abs(modulation @ POSITIVE_SEQUENCE) > _LEAST_MODULATION
        modulation[~is_valid] = np.nan
        return modulation

    def spread(self, modulation: Complexes, impedance: Complexes) -> Floats:
        """Return T, the matrix from the state to the voltage vector, for these M and Z."""
        return self._spread_with(self.circuit.inner_voltage_rows(modulation, impedance))

    def usable(self, frame: Frame, modulation: Complexes) -> Indices:
        """Return the positions in `measured` of the readings that this frame lets one use.

        Such a reading has a value, and every modulation index that its equation needs is present.
        """
        lacks_modulation = self._readings_need @ np.isnan(modulation[:, 0])
        return np.flatnonzero(np.isfinite(frame.values[self.measured]) & ~lacks_modulation)

    def flat_voltages(self) -> Floats:
        """Return the voltage vector of a flat start: balanced, and 1 pu at every bus."""
        phasors = np.tile(BALANCED_PHASORS, len(self.circuit.ac.buses))
        return np.concatenate([phasors.real, phasors.imag, np.ones(len(self.circuit.dc.buses))])

    def initial_state(self, frame: Frame | None = None) -> Floats:
        """Return a flat start: balanced voltages of 1 pu, and no DC current."""
        kept_buses = self.kron.shape[1] // (len(PHASES) * len(PARTS))
        phasors = np.tile(BALANCED_PHASORS, kept_buses)
        return np.concatenate([phasors.real, phasors.imag, np.zeros(self._converter_count)])

    def measure(self, state: Floats, frame: Frame) -> Floats:
        """Return h(x) = C T(M, Z) x, with Z taken at the state's own currents."""
        modulation = self.modulation(frame)
        values = self.measured_rows @ self._voltages(state, modulation)
        lacks_modulation = self._readings_need @ np.isnan(modulation[:, 0])
        predicted = np.full(len(self.channels), np.nan)
        predicted[self.measured] = np.where(lacks_modulation, np.nan, values)
        return predicted

    def jacobian(self, state: Floats, frame: Frame) -> Floats:
        jacobian = np.zeros((len(self.channels), len(state)))
        jacobian[self.measured] = self.measured_rows @ self.voltage_jacobian(state, frame)
        return jacobian

    def voltage_jacobian(self, state: Floats, frame: Frame) -> Floats:
        """Return dv/dx, which is T and a term for the change of Z with the current.

        With the transistors' resistance Rt = drop(|I|) / |I| and u = I / |I|:

            d(Z I) = Z dI + (drop'(|I|) - Rt) u Re(conj(u) dI)
        """
        circuit = self.circuit
        converters = circuit.converters
        modulation = modulation_or_nominal(self.modulation(frame))
        currents = circuit.currents(self._constant_spread @ state)
        impedance = converters.impedance(currents)
        units = directions(currents)

        resistance = (impedance - converters.filter).real
        excess_slope = converters.drop_slope(np.abs(currents)) - resistance
        effect_on_dc = (POSITIVE_SEQUENCE * units / (modulation @ POSITIVE_SEQUENCE)[:, None]).real
        factors = effect_on_dc * excess_slope * units.conj()
        correction = np.einsum("cp,cpv->cv", factors, circuit.outflows)
        rows = circuit.inner_voltage_rows(modulation, impedance) + correction
        return self._spread_with(rows)

    def evaluate(self, state: Floats, frame: Frame) -> Floats:
        """Return every bus voltage and each converter's DC current."""
        modulation = self.modulation(frame)
        values = self.output_rows @ self._voltages(state, modulation)
        return np.where(self.lacking_outputs(modulation), np.nan, values)

    def lacking_outputs(self, modulation: Complexes) -> Mask:
        """Return a mask of the outputs that need an absent modulation index."""
        lacking: Mask = self._outputs_need @ np.isnan(modulation[:, 0])
        return lacking

    def unobservable(self) -> list[str]:
        count = len(self.channels)
        complete = Frame(sequence=0, time=0.0, values=np.ones(count), times=np.zeros(count))
        complete.values[self.modulation_channels] = np.column_stack(
            [BALANCED_PHASORS.real, BALANCED_PHASORS.imag]
        )
        return self.undetermined(self.usable(complete, self.modulation(complete)))

    def undetermined(self, used: Indices) -> list[str]:
        """Return the states that the readings at these positions in `measured` do not determine.

        The six states of an AC bus are named together, as `bus.ID.v`.
        """
        nominal = np.tile(BALANCED_PHASORS, (self._converter_count, 1))
        design = self.measured_rows[used] @ self.spread(nominal, self.circuit.converters.filter)
        return merge_states_by_bus(undetermined(design, self.states))

    def _needed_converters(self, dc_rows: Floats) -> Mask:
        """Return which rows depend on which converter's DC voltage, shape (rows, converters)."""
        needed: Mask = np.abs(dc_rows @ self._dc_by_converter_voltage) > _NEGLIGIBLE
        return needed

    def _voltages(self, state: Floats, modulation: Complexes) -> Floats:
        currents = self.circuit.currents(self._constant_spread @ state)
        impedance = self.circuit.converters.impedance(currents)
        voltages: Floats = self.spread(modulation_or_nominal(modulation), impedance) @ state
        return voltages

    def _spread_with(self, dc_voltage_rows: Complexes) -> Floats:
        """Return T, given complex rows whose real parts are the converters' DC voltages."""
        dc_by_ac_state = self._dc_by_converter_voltage @ real_rows(dc_voltage_rows, 0) @ self.kron
        spread: Floats = self._constant_spread.copy()
        spread[len(self.kron) :, : -self._converter_count] = dc_by_ac_state
        return spread


def modulation_or_nominal(modulation: Complexes) -> Complexes:
    """Return the modulation indices, with nominal ones in place of those that are absent.

    That keeps NaN out of matrix products. The caller drops the rows that depend on such an index.
    """
    return np.where(np.isnan(modulation), BALANCED_PHASORS, modulation)


def merge_states_by_bus(states: Sequence[str]) -> list[str]:
    """Return the names, with all the voltage states of a bus merged into one `bus.ID.v`."""
    merged = [f"bus.{name.split('.')[1]}.v" if name.startswith("bus.") else name for name in states]
    return list(dict.fromkeys(merged))


def acdc_of(model: Model) -> AcDcModel:
    """Return the model as an `AcDcModel`, or raise `OptionError` if it is of another kind."""
    if not isinstance(model, AcDcModel):
        raise OptionError(("kind",), "this estimator works on the plant 'acdc' only")
    return model


def _modulation_channels(data: AcDcData, signals: Sequence[str]) -> Indices:
    position_of = {signal: position for position, signal in enumerate(signals)}
    positions = [
        position_of.get(f"converter.{name}.{phase}.m_{part}", -1)
        for name in data.converters
        for phase in PHASES
        for part in PARTS
    ]
    return np.array(positions).reshape(-1, len(PHASES), len(PARTS))
