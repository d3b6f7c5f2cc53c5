"""A balanced grid's measurement equations. With phasor measurements they are linear: z = C v."""

from collections.abc import Sequence

import numpy as np

from gridloop.core.arrays import Complexes, Floats, Indices, Mask
from gridloop.core.frames import Frame
from gridloop.core.phasors import PhasorMap
from gridloop.core.signals import Channel
from gridloop.models.base import Model
from gridloop.models.network import Network, NetworkData

ENDS = ("from", "to")


def voltage_name(bus: str) -> str:
    return f"bus.{bus}.v"


def current_name(branch: str, end: str) -> str:
    return f"branch.{branch}.{end}.i"


class GridModel(Model):
    """The state is the real parts of the bus voltages, then their imaginary parts.

    Frequency, ROCOF and breaker channels have no equation. A branch is closed until its breaker reports otherwise.
    """

    Parameters = NetworkData

    def __init__(self, parameters: NetworkData, channels: Sequence[Channel]) -> None:
        super().__init__(parameters, channels)
        self.network = network = Network(parameters)
        self.branches = network.branches
        self.states = [f"{voltage_name(bus)}_{part}" for part in ("re", "im") for bus in network.buses]
        self.outputs = [f"bus.{bus}.{part}" for bus in network.buses for part in ("vm", "va")]
        self.map = PhasorMap(channels)
        """The measured phasors, and the channels of their two parts."""
        names = [*map(voltage_name, network.buses), *(current_name(b, end) for b in self.branches for end in ENDS)]
        row_of = {name: row for row, name in enumerate(names)}
        self._rows = np.array([row_of[phasor.name] for phasor in self.map.phasors], dtype=np.intp)
        size = len(network.buses)
        self.branch_of: Indices = np.where(self._rows < size, -1, (self._rows - size) // 2)
        """Each phasor's branch; -1 for a voltage."""
        self.end_of: Indices = (self._rows - size) % 2
        self.bus_of: Indices = np.concatenate([np.arange(size), network.ends.ravel()])[self._rows]
        self._relative = np.array([channels[index].relative for index in self.map.first])
        branch_index = {branch: index for index, branch in enumerate(self.branches)}
        breakers = [(i, branch_index[str(c.element)]) for i, c in enumerate(channels) if c.role == "breaker"]
        self._breaker_channels, self._breaker_branches = np.array(breakers, dtype=np.intp).reshape(-1, 2).T
        self._reported = np.ones(len(self.branches), dtype=bool)
        self._reported_at = np.full(len(self.branches), -np.inf)

    def phasors(self, frame: Frame) -> tuple[Complexes, Floats]:
        """z, with NaN where it is absent, and the sigma of each entry's real and imaginary part."""
        # Where the two parts differ in accuracy, the worse one counts for both.
        phasors, sigma = (
            self.map.read(frame.values),
            np.maximum(self.sigma[self.map.first], self.sigma[self.map.second]),
        )
        if self._relative.any():
            size = np.nan_to_num(np.abs(phasors), nan=1.0)
            # A twentieth of the rated error is the floor, or an open branch would get an endless weight.
            sigma = np.sqrt(np.maximum(sigma**2 + self._relative**2 * (size**2 - 1), (sigma / 20) ** 2))
        return phasors, sigma

    def closed(self, frame: Frame) -> Mask:
        """Each branch's status as last reported, in this frame or an earlier one that this model was shown."""
        said, times = frame.values[self._breaker_channels], frame.times[self._breaker_channels]
        np.fmax.at(self._reported_at, self._breaker_branches, times)
        newest = times == self._reported_at[self._breaker_branches]
        self._reported[self._breaker_branches[newest]] = said[newest] > 0.5
        return self._reported.copy()

    def matrix(self, closed: Mask) -> Complexes:
        """C, for these branch statuses."""
        every = np.vstack([np.eye(len(self.network.buses)), self.network.current_matrix(closed).toarray()])
        chosen: Complexes = every[self._rows]
        return chosen

    def dark_buses(self, closed: Mask, present: Mask) -> list[str]:
        """The buses that no chain of measured currents ties to a measured voltage."""
        joining = np.zeros(len(closed), dtype=bool)
        joining[self.branch_of[present & (self.branch_of >= 0)]] = True
        islands = self.network.islands(joining & closed)
        lit = islands[self.bus_of[present & (self.branch_of < 0)]]
        return self.network.names(np.flatnonzero(~np.isin(islands, lit)))

    def polar(self, voltages: Complexes) -> Floats:
        """Bus voltages as `outputs`."""
        return np.column_stack([np.abs(voltages), np.angle(voltages)]).ravel()

    def initial_state(self, frame: Frame | None = None) -> Floats:
        voltages = np.ones(len(self.network.buses), dtype=complex)
        if frame is not None:
            phasors = self.map.read(frame.values)
            read = (self.branch_of < 0) & np.isfinite(phasors)
            voltages *= phasors[read].mean() / abs(phasors[read].mean()) if read.any() else 1.0
            voltages[self.bus_of[read]] = phasors[read]
        return np.concatenate([voltages.real, voltages.imag])

    def measure(self, state: Floats, frame: Frame) -> Floats:
        predicted = np.full(len(self.channels), np.nan)
        self.map.write(self.matrix(self.closed(frame)) @ _complex(state), predicted)
        # On the turn nearest to the measured angle, so that a plain difference is the residual.
        angles = self.map.second[self.map.polar]
        predicted[angles] += 2 * np.pi * np.nan_to_num(np.round((frame.values - predicted)[angles] / (2 * np.pi)))
        return predicted

    def jacobian(self, state: Floats, frame: Frame) -> Floats:
        matrix, polar = self.matrix(self.closed(frame)), self.map.polar
        phasors = (matrix @ _complex(state))[polar, None]
        slopes = np.hstack([matrix, 1j * matrix])
        relative = slopes[polar] / phasors  # d ln z = d|z| / |z| + j d(angle)
        slopes[polar] = relative.real * np.abs(phasors) + 1j * relative.imag
        jacobian = np.zeros((len(self.channels), len(state)))
        jacobian[self.map.first], jacobian[self.map.second] = slopes.real, slopes.imag
        return jacobian

    def evaluate(self, state: Floats, frame: Frame) -> Floats:
        return self.polar(_complex(state))

    def unobservable(self) -> list[str]:
        dark = self.dark_buses(self._reported, np.ones(len(self._rows), dtype=bool))
        return [voltage_name(bus) for bus in dark]


def _complex(state: Floats) -> Complexes:
    real, imaginary = np.split(state, 2)
    return real + 1j * imaginary
