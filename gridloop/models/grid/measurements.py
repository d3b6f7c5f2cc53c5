"""The rows of a grid's least-squares problem: what is measured, forecast or known exactly."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridloop.core.arrays import Complexes, Floats, Indices, Mask
from gridloop.core.errors import KeyPath, dotted
from gridloop.core.signals import SMALLEST_SIGMA, Channel
from gridloop.models.grid.admittance import Network, NetworkData
from gridloop.models.grid.equations import AcEquations, Quantity
from gridloop.models.grid.structure import Structure
from gridloop.models.observability import Observability

ENDS = ("from", "to")
"""The names of a branch's two ends, in the order of their points."""

_BUS_QUANTITIES = {"vm": Quantity.VM, "va": Quantity.VA, "p": Quantity.P, "q": Quantity.Q}
_END_QUANTITIES = {
    "i_re": Quantity.I_RE,
    "i_im": Quantity.I_IM,
    "i_abs": Quantity.I_ABS,
    "p": Quantity.P,
    "q": Quantity.Q,
}
_TYPICAL_SIGMA = 0.01  # pu; assumed where no power or current is measured


class _Row(NamedTuple):
    quantity: Quantity
    point: int
    value: float  # NaN for a channel, whose value comes with each frame
    sigma: float


class Measurements:
    """The rows of a grid's least-squares problem, in per unit and radians.

    They come in four groups, in this order:

    1. The channels that have an equation.
    2. Pseudo-measurements: the forecast P and Q of each bus, if `pseudo_sigma` is set. A bus that
       holds its voltage has its set point in place of Q.
    3. Constraints: the real and the imaginary current of each zero-injection bus.
    4. References: the angle of each slack bus.
    """

    def __init__(self, network: Network, data: NetworkData, channels: Sequence[Channel]) -> None:
        self._network = network
        self._data = data
        self._point_index = {f"bus.{bus}": index for bus, index in network.bus_index.items()}
        ends = [f"branch.{branch}.{end}" for branch in network.branches for end in ENDS]
        self._point_index |= {end: len(network.buses) + index for index, end in enumerate(ends)}

        rows: list[_Row] = []
        row_channels = []
        for index, channel in enumerate(channels):
            location = self.locate(channel.signal)
            if location:
                quantity, point = location
                rows.append(_Row(quantity, point, value=np.nan, sigma=channel.sigma))
                row_channels.append(index)
        self.channels: Indices = np.array(row_channels, dtype=np.intp)
        """The channel of each row of the first group."""
        pseudo_rows = self._pseudo_rows()
        self._pseudo_keys = list(pseudo_rows)
        rows += pseudo_rows.values()
        self.pseudo = slice(len(row_channels), len(rows))
        """The rows of the pseudo-measurements."""
        rows += self._constraint_rows(_constraint_sigma(rows))
        self.constraints = slice(self.pseudo.stop, len(rows))
        """The rows of the zero injections."""
        rows += self._reference_rows()
        self._references = slice(self.constraints.stop, len(rows))

        self.quantities = np.array([row.quantity for row in rows], dtype=np.intp)
        """Each row's `Quantity`."""
        self.points = np.array([row.point for row in rows], dtype=np.intp)
        """Each row's point in the network."""
        self._known_values: Floats = np.array([row.value for row in rows], dtype=float)
        self.sigma: Floats = np.maximum([row.sigma for row in rows], SMALLEST_SIGMA)
        """Each row's stated standard deviation."""
        self.angles: Indices = np.flatnonzero(self.quantities[: len(row_channels)] == Quantity.VA)
        """The rows of the measured angles, whose residuals need wrapping."""
        self.current_magnitudes: Indices = np.flatnonzero(self.quantities == Quantity.I_ABS)
        """The rows of the current magnitudes, which give redundancy but not observability."""
        self._last_structure: tuple[bytes, Structure] | None = None

    def locate(self, signal: str) -> tuple[Quantity, int] | None:
        """Return the quantity and the point of a signal, or None if it has no equation."""
        place, _, part = signal.rpartition(".")
        quantities = _BUS_QUANTITIES if place.startswith("bus.") else _END_QUANTITIES
        if place in self._point_index and part in quantities:
            return quantities[part], self._point_index[place]
        return None

    def equations(self, closed: Mask) -> AcEquations:
        """Return the equations of all rows, for these branch statuses."""
        return AcEquations(self._network, closed, self.quantities, self.points)

    def readings(self, values: Floats) -> Floats:
        """Return z, the value of every row, from a frame's values."""
        readings = self._known_values.copy()
        readings[: len(self.channels)] = values[self.channels]
        return readings

    def stated_values(self) -> dict[str, tuple[int, float]]:
        """Return the row and the value of each forecast and reference angle, by its dotted path."""
        paths = [dotted(key) for key in self._pseudo_keys]
        paths += [dotted(("references", bus)) for bus in self._data.references]
        rows = np.r_[self.pseudo, self._references].tolist()
        return {path: (row, self._known_values[row]) for path, row in zip(paths, rows, strict=True)}

    def known_names(self) -> list[str]:
        """Return a name for each row that is not a channel's, such as `forecast:bus.4.p`."""
        groups = {
            "forecast": self.pseudo,
            "zero-injection": self.constraints,
            "reference": self._references,
        }
        return [
            f"{group}:bus.{self._network.buses[point]}.{Quantity(quantity).name.lower()}"
            for group, rows in groups.items()
            for quantity, point in zip(self.quantities[rows], self.points[rows], strict=True)
        ]

    def used(self, present: Mask, closed: Mask) -> Mask:
        """Return the rows that take part in a fit, given which rows of the channels are `present`.

        A pseudo-measurement gives way to a meter of its quantity that is at least as accurate. A
        reference angle gives way to measured voltage angles, if they make its bus observable. So
        no row gives way unless the others determine all that it did.
        """
        used = np.ones(len(self.points), dtype=bool)
        used[: len(present)] = present
        measured = np.flatnonzero(present)

        keys = len(Quantity) * self.points + self.quantities  # one for each point and quantity
        best_sigma = np.full(len(Quantity) * len(self._network.point_buses), np.inf)
        np.minimum.at(best_sigma, keys[measured], self.sigma[measured])
        used[self.pseudo] = self.sigma[self.pseudo] < best_sigma[keys[self.pseudo]]

        slacks = self.points[self._references]
        if len(slacks) and present[self.angles].any():
            used[self._references] = False
            is_dark = self._structure(used, closed).unobservable[slacks]
            # Several slacks in one island also state the angles between them, which must stay.
            islands = self._network.islands(closed)[slacks]
            used[self._references] = is_dark | (np.bincount(islands)[islands] > 1)
        return used

    def start(self, readings: Floats, closed: Mask) -> Complexes:
        """Return ln V to iterate from: a flat start, with phase shifts and any measured angles."""
        network = self._network
        angles = {network.bus_index[bus]: angle for bus, angle in self._data.references.items()}
        rows = self.angles[np.isfinite(readings[self.angles])]
        if len(rows):
            # Unwrap the measured angles about their circular mean, so that none is a turn off.
            buses = self.points[rows]
            no_load_angles = network.unloaded(closed, angles or {0: 0.0}).imag[buses]
            offsets = np.exp(1j * (readings[rows] - no_load_angles))
            resultant = offsets.sum()
            unwrapped = no_load_angles + np.angle(resultant) + np.angle(offsets * resultant.conj())
            islands = network.islands(closed)
            angles = {bus: angles[bus] for bus in angles if islands[bus] not in islands[buses]}
            angles |= dict(zip(buses.tolist(), unwrapped.tolist(), strict=True))
        return network.unloaded(closed, angles)

    def observability(self, used: Mask, closed: Mask) -> Observability:
        """Return the unobservable buses and the critical rows, when these rows are `used`.

        The result depends only on the graph and on where the meters are, and not on impedances,
        weights or loading; see `structure`.
        """
        found = self._structure(used, closed).observability()
        critical = used.copy()
        critical[used] = found.critical
        return Observability(undetermined=found.undetermined, critical=critical)

    def structural_jacobian(self, used: Mask, closed: Mask) -> sparse.csr_array:
        """Return the Jacobian that `observability` analyses, shape (rows that are `used`, 2 buses).

        Its columns are ln |V| and the angle of each bus in turn, and its entries are near 1. It has
        full column rank if every bus is observable. A row that no others combine to is critical.

        Some terms only give redundancy, and are there only if the `used` rows determine the states
        without them. So call this again for fewer rows, instead of taking rows out of the result.
        """
        return self._structure(used, closed).jacobian

    def _structure(self, used: Mask, closed: Mask) -> Structure:
        """Return the analysis of these rows. The last is kept, since it is often needed again."""
        key = used.tobytes() + closed.tobytes()
        if self._last_structure is None or self._last_structure[0] != key:
            idle = np.zeros(len(self._network.buses), dtype=bool)
            idle[self.points[self.constraints]] = True
            rows = self.quantities[used], self.points[used]
            self._last_structure = key, Structure(self._generic, closed.copy(), *rows, idle)
        return self._last_structure[1]

    @cached_property
    def _generic(self) -> Network:
        return self._network.generic()

    def _pseudo_rows(self) -> dict[KeyPath, _Row]:
        """Return the pseudo-measurements, by the key of each one's value in the model."""
        data = self._data
        rows: dict[KeyPath, _Row] = {}
        if not data.pseudo_sigma:
            return rows
        for bus, (active, reactive) in data.forecasts.items():
            point = self._network.bus_index[bus]
            sigma = data.pseudo_sigma * abs(complex(active, reactive))
            rows["forecasts", bus, 0] = _Row(Quantity.P, point, value=active, sigma=sigma)
            rows["forecasts", bus, 1] = _Row(Quantity.Q, point, value=reactive, sigma=sigma)
        overridden = {*data.forecasts, *data.zero_injection}
        for bus, forecast in data.generation_forecasts.items():
            point = self._network.bus_index[bus]
            power_sigma = forecast.power_sigma(data.pseudo_sigma)
            for part, sigma in (("p", power_sigma), ("q", power_sigma), ("vm", forecast.vm_sigma)):
                value = getattr(forecast, part)
                if value is not None and bus not in overridden:
                    row = _Row(_BUS_QUANTITIES[part], point, value=value, sigma=sigma)
                    rows["generation_forecasts", bus, part] = row
        return rows

    def _constraint_rows(self, sigma: float) -> list[_Row]:
        return [
            _Row(quantity, self._network.bus_index[bus], value=0.0, sigma=sigma)
            for bus in self._data.zero_injection
            for quantity in (Quantity.I_RE, Quantity.I_IM)
        ]

    def _reference_rows(self) -> list[_Row]:
        return [
            _Row(Quantity.VA, self._network.bus_index[bus], value=angle, sigma=0.0)
            for bus, angle in self._data.references.items()
        ]


def _constraint_sigma(rows: Sequence[_Row]) -> float:
    """Return the sigma that weights the zero injections in the gain matrix.

    It is well below the sigmas of the powers and currents. A smaller one would make the matrix
    ill-conditioned. With a larger one, the constraints would take many iterations to prevail over
    the best meters.
    """
    sigmas = [row.sigma for row in rows if row.quantity < Quantity.VM]
    median, first_decile = np.quantile(sigmas or [_TYPICAL_SIGMA], [0.5, 0.1])
    return float(min(0.03 * median, 0.1 * first_decile))
