"""The measurement model of a balanced AC grid, for SCADA and for PMUs."""

from collections.abc import Collection, Sequence
from typing import ClassVar

import numpy as np

from gridloop.core.arrays import Complexes, Floats, Indices, Mask, wrap_angle
from gridloop.core.errors import OptionError
from gridloop.core.frames import Frame
from gridloop.core.signals import SMALLEST_SIGMA, Channel
from gridloop.models.base import FurtherMeters, Model
from gridloop.models.grid.admittance import LINE_TOLERANCES, Network, NetworkData
from gridloop.models.grid.equations import AcEquations
from gridloop.models.grid.further_meters import further_meters
from gridloop.models.grid.measurements import ENDS, Measurements
from gridloop.models.grid.weak_points import critical_channel_sets, leverage_channels
from gridloop.models.observability import Observability

_DEEP_SAG = 0.7  # pu
_LEAST_VOLTAGE = 1e-3  # pu


def voltage_name(bus: str) -> str:
    """Return the name of a bus's voltage phasor."""
    return f"bus.{bus}.v"


def current_name(branch: str, end: str) -> str:
    """Return the name of the current phasor at a branch's `from` or `to` end."""
    return f"branch.{branch}.{end}.i"


class GridModel(Model):
    """A balanced AC grid, measured by voltages, power injections, power flows and currents.

    The state is the real parts of the n bus voltages and then their imaginary parts, shape (2 n,).
    The outputs are each bus's voltage magnitude and angle in turn. All are in per unit and radians.
    With V as the voltage at a meter, and I as the current into its bus or branch, which is linear
    in the bus voltages, a channel reads one of

        |V|,  angle(V),  Re I,  Im I,  |I|,  P = Re(V conj(I)),  Q = Im(V conj(I))

    The phasors alone are linear in the complex bus voltages v, which `phasors` and `matrix` offer:

        z = C v

    Frequency, ROCOF and breaker channels have no equation. A branch has its normal status until its
    breaker reports another.
    """

    Parameters: ClassVar[type[NetworkData]] = NetworkData
    field_tolerances = LINE_TOLERANCES

    def __init__(self, parameters: NetworkData, channels: Sequence[Channel]) -> None:
        super().__init__(parameters, channels)
        network = Network(parameters)
        self.network = network
        self.branches = network.branches
        self.states = [
            f"{voltage_name(bus)}_{part}" for part in ("re", "im") for bus in network.buses
        ]
        self.outputs = [f"bus.{bus}.{part}" for bus in network.buses for part in ("vm", "va")]
        self.meters = Measurements(network, parameters, channels)
        """The rows of the nonlinear least-squares problem."""
        self._equations: AcEquations | None = None  # for the statuses in `_equations_key`
        self._equations_key = b""

        self.map = self._sigmas.map
        """The measured phasors, and the channels of their two parts."""
        voltages = [voltage_name(bus) for bus in network.buses]
        currents = [current_name(branch, end) for branch in self.branches for end in ENDS]
        point_of = {name: point for point, name in enumerate(voltages + currents)}
        self._phasor_points = np.array(
            [point_of[phasor.name] for phasor in self.map.phasors], dtype=np.intp
        )
        end_index = self._phasor_points - len(network.buses)  # negative for a voltage
        self.branch_of: Indices = np.where(end_index < 0, -1, end_index // 2)
        """Each phasor's branch, or -1 for a voltage."""
        self.end_of: Indices = end_index % 2
        """Each current phasor's end of its branch: 0 for `from`, and 1 for `to`."""
        self.bus_of: Indices = network.point_buses[self._phasor_points]
        """The bus at which each phasor is measured."""

        branch_index = {branch: index for index, branch in enumerate(self.branches)}
        breakers = [index for index, channel in enumerate(channels) if channel.role == "breaker"]
        self._breaker_channels = np.array(breakers, dtype=np.intp)
        self._breaker_branches = np.array(
            [branch_index[str(channels[index].element)] for index in breakers], dtype=np.intp
        )
        self._reported = network.normally_closed.copy()
        self._reported_at = np.full(len(self.branches), -np.inf)  # s

    @property
    def grid(self) -> "GridModel":
        """This model itself. A model that contains a grid offers it under the same name."""
        return self

    def equations(self, closed: Mask) -> AcEquations:
        """Return the equations of the rows of `meters`, for these branch statuses."""
        if self._equations is None or self._equations_key != closed.tobytes():
            self._equations = self.meters.equations(closed)
            self._equations_key = closed.tobytes()
        return self._equations

    def row_sigmas(self, frame: Frame) -> Floats:
        """Return the sigma of each row of `meters`, which may depend on the frame's readings.

        An angle's sigma is that across its phasor, over |V|. Outside a deep sag, |V| counts as 1.
        """
        magnitudes = frame.values[self.map.first]
        sagged = self.map.polar & (magnitudes < _DEEP_SAG)
        if not (self._sigmas.vary or sagged.any()):
            return self.meters.sigma
        sigmas = self.sigmas(frame).copy()
        sigmas[self.map.second[sagged]] /= np.maximum(magnitudes[sagged], _LEAST_VOLTAGE)
        rows = self.meters.sigma.copy()
        rows[: len(self.meters.channels)] = sigmas[self.meters.channels]
        return np.maximum(rows, SMALLEST_SIGMA)

    def phasors(self, frame: Frame) -> tuple[Complexes, Floats]:
        """Return the measured phasors z, with NaN for an absent one, and the sigma of each.

        One sigma stands for both the real and the imaginary part. It is the larger of those along
        and across the phasor.
        """
        phasors = self.map.read(frame.values)
        along, across = self._sigmas.polar(phasors)
        return phasors, np.maximum(along, across)

    def closed(self, frame: Frame) -> Mask:
        """Return each branch's status by its newest report, in this frame or an earlier one.

        The model remembers the reports of the frames that it is given.
        """
        self.take_reports(frame, self._reported, self._reported_at)
        return self._reported.copy()

    def take_reports(self, frame: Frame, closed: Mask, reported_at: Floats) -> None:
        """Update each branch's status and the time of its newest report, in place."""
        if not len(self._breaker_channels):
            return
        statuses = frame.values[self._breaker_channels]
        times = frame.times[self._breaker_channels]
        np.fmax.at(reported_at, self._breaker_branches, times)
        newest = times == reported_at[self._breaker_branches]
        closed[self._breaker_branches[newest]] = statuses[newest] > 0.5

    def matrix(self, closed: Mask, network: Network | None = None) -> Complexes:
        """Return C of z = C v for these branch statuses, shape (phasors, buses).

        `network` replaces the model's own, and has the same graph with other parameters.
        """
        network = network or self.network
        all_phasors = np.vstack(
            [np.eye(len(network.buses)), network.current_matrix(closed).toarray()]
        )
        measured: Complexes = all_phasors[self._phasor_points]
        return measured

    def dark_buses(self, closed: Mask, present: Mask) -> list[str]:
        """Return the buses that the `present` phasors leave unobservable.

        A bus is observable if closed branches with measured currents link it to a measured voltage.
        """
        has_current = np.zeros(len(closed), dtype=bool)
        has_current[self.branch_of[present & (self.branch_of >= 0)]] = True
        islands = self.network.islands(has_current & closed)
        observable_islands = islands[self.bus_of[present & (self.branch_of < 0)]]
        return self.network.names(np.flatnonzero(~np.isin(islands, observable_islands)))

    def polar(self, voltages: Complexes) -> Floats:
        """Return complex bus voltages as `outputs`: each one's magnitude and angle in turn."""
        outputs = np.empty(2 * len(voltages))
        outputs[::2] = np.abs(voltages)
        outputs[1::2] = np.arctan2(voltages.imag, voltages.real)
        return outputs

    def initial_state(self, frame: Frame | None = None) -> Floats:
        """Return a flat start, with the frame's voltage phasors where it has any."""
        values = np.full(len(self.channels), np.nan) if frame is None else frame.values
        voltages = np.exp(self.meters.start(self.meters.readings(values), self._reported))
        phasors = self.map.read(values)
        measured = (self.branch_of < 0) & np.isfinite(phasors)
        voltages[self.bus_of[measured]] = phasors[measured]
        return np.concatenate([voltages.real, voltages.imag])

    def measure(self, state: Floats, frame: Frame) -> Floats:
        equations = self.equations(self.closed(frame))
        point = equations.at(np.log(_voltages(state)))
        return self.by_channel(point.values, frame)

    def by_channel(self, rows: Floats, frame: Frame) -> Floats:
        """Return values of the rows of `meters` by channel, with NaN where a channel has no row.

        Each angle is shifted by whole turns to lie within half a turn of its reading.
        """
        channels = self.meters.channels
        predicted = np.full(len(self.channels), np.nan)
        predicted[channels] = rows[: len(channels)]
        angles = channels[self.meters.angles]
        residual = np.nan_to_num((frame.values - predicted)[angles])
        predicted[angles] += residual - wrap_angle(residual)
        return predicted

    def jacobian(self, state: Floats, frame: Frame) -> Floats:
        channels = self.meters.channels
        equations = self.equations(self.closed(frame))
        point = equations.at(np.log(_voltages(state)))
        # The chain rule, from x = ln V to dh/d(Re V) + j dh/d(Im V).
        by_logarithm = equations.dense_jacobian(point)[: len(channels)].view(complex)
        by_voltage = by_logarithm / point.voltages.conj()
        jacobian = np.zeros((len(self.channels), len(state)))
        jacobian[channels] = np.hstack([by_voltage.real, by_voltage.imag])
        return jacobian

    def evaluate(self, state: Floats, frame: Frame) -> Floats:
        return self.polar(_voltages(state))

    def unobservable(self) -> list[str]:
        buses = self.network.names(np.flatnonzero(self._observability().undetermined))
        return [voltage_name(bus) for bus in buses]

    def critical(self) -> list[str]:
        channels = self.meters.channels
        is_critical = self._observability().critical[: len(channels)]
        return [self.channels[index].name for index in channels[is_critical]]

    def critical_sets(self) -> list[list[str]]:
        found = critical_channel_sets(self.meters, self._reported)
        return [[self.channels[index].name for index in members] for members in found]

    def leverage_points(self) -> dict[str, float]:
        found = leverage_channels(self.meters, self.network, self._reported)
        return {self.channels[index].name: statistic for index, statistic in found.items()}

    def further_meters(self, available: Collection[str]) -> FurtherMeters | None:
        return further_meters(self, available)

    def phasors_alone(self) -> "GridModel":
        """Return the model of z = C v: no other channel, forecast, zero injection or reference."""
        known: dict[str, object] = {
            "zero_injection": [],
            "forecasts": {},
            "generation_forecasts": {},
            "references": {},
        }
        parts = np.union1d(self.map.first, self.map.second)
        channels = [self.channels[index] for index in parts]
        return GridModel(self.parameters.model_copy(update=known), channels)

    def _observability(self) -> Observability:
        """Analyse a frame with every channel present, on the reported topology."""
        all_present = np.ones(len(self.meters.channels), dtype=bool)
        used = self.meters.used(all_present, self._reported)
        return self.meters.observability(used, self._reported)


def grid_of(model: Model) -> GridModel:
    """Return the balanced AC grid that a model is or contains. Raises `OptionError` if none."""
    grid = getattr(model, "grid", None)
    if not isinstance(grid, GridModel):
        raise OptionError(
            ("kind",), "this estimator needs a balanced AC grid, which this plant is not"
        )
    return grid


def _voltages(state: Floats) -> Complexes:
    real, imaginary = np.split(state, 2)
    return real + 1j * imaginary
