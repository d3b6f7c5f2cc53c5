"""A balanced AC grid in the form that a textbook filter needs.

The state is each bus's voltage magnitude and angle in turn, in per unit and radians. The angle of a
slack bus is left out, unless a measured angle could take the place of that reference. The
measurements are the rows of `Measurements` that `wls` would use.
"""

from functools import cached_property
from typing import Any

import numpy as np

from gridloop.core.arrays import Complexes, Floats, Indices, Mask, wrap_angle
from gridloop.core.frames import Frame
from gridloop.models.base import Model
from gridloop.models.filtering.load_walk import LoadWalk
from gridloop.models.filtering.nominal_flow import nominal_flow
from gridloop.models.filtering.step import START_WIDENING, FilterStep, Rows
from gridloop.models.filtering.view import FilterView
from gridloop.models.grid.equations import Quantity
from gridloop.models.grid.model import grid_of
from gridloop.models.grid.row_errors import RowErrors
from gridloop.models.grid.supply import SupplyCheck
from gridloop.models.linear import DiscreteDynamics

_SPREAD = (0.1, 0.5)  # pu and rad; the sigmas of a voltage about a flat start
_LEAST_MAGNITUDE = 1e-3  # pu; keeps ln |V| finite for a filter that strays
_PARKED_SIGMA = 1e-3  # pu and rad; holds the states of a de-energised bus
_TURNING = 1.0  # rad/s; the sigma of the rate at which a grid off its nominal frequency turns


class GridView(FilterView):
    """The filter view of a model that is or contains a grid. The grid's states come first."""

    def __init__(self, model: Model, *, drift: float | None, snapshot: bool) -> None:
        grid = self.grid = grid_of(model)
        network = grid.network
        meters = grid.meters
        references = grid.parameters.references
        self.slacks = np.array([network.bus_index[bus] for bus in references], dtype=np.intp)

        all_closed = np.ones(len(network.branches), dtype=bool)
        sees_angle = network.joined_to(meters.points[meters.angles], all_closed)
        self.is_state: Mask = np.ones(2 * len(network.buses), dtype=bool)
        """Which of the buses' magnitudes and angles are states."""
        self.is_state[2 * self.slacks + 1] = sees_angle[self.slacks]
        self.size = int(self.is_state.sum())
        self.known: Floats = np.zeros(len(self.is_state))
        """The magnitudes and angles, with the values of those that are not states."""
        self.known[2 * self.slacks + 1] = list(references.values())

        self.supply = SupplyCheck(grid)
        self.walk = LoadWalk(grid, self.is_state)
        self.row_names = [grid.channels[index].name for index in meters.channels]
        self.row_names += meters.known_names()
        super().__init__(model, drift=drift, snapshot=snapshot)

    def flat_start(self, readings: Floats, closed: Mask) -> Floats:
        """Return the grid's states without load, but with phase shifts and measured angles."""
        angles = self.grid.meters.start(readings, closed).imag
        return np.column_stack([np.ones(len(angles)), angles]).ravel()[self.is_state]

    @cached_property
    def _errors(self) -> RowErrors:
        return RowErrors(self.model)

    @property
    def lasting_errors(self) -> list[str]:
        if self.model is not self.grid:  # the errors of its other parts would be missing
            return super().lasting_errors
        return list(self._errors.names)

    def _step(self, frame: Frame, previous: Any) -> "GridStep":
        return GridStep(self, frame, previous)

    def _prior(self) -> tuple[list[str], Floats, Floats]:
        grid = self.grid
        nothing = grid.meters.readings(np.full(len(grid.channels), np.nan))
        nominal = nominal_flow(grid, grid.meters.start(nothing, grid.network.normally_closed))
        return (
            [grid.outputs[index] for index in np.flatnonzero(self.is_state).tolist()],
            np.column_stack([np.exp(nominal.real), nominal.imag]).ravel()[self.is_state],
            np.tile(_SPREAD, len(grid.network.buses))[self.is_state],
        )


class GridStep(FilterStep):
    """One frame of a grid. Its measurements are rows of `meters`, and then the parked states."""

    _view: GridView

    def _select(self, previous: Any) -> Rows:
        view = self._view
        grid = view.grid
        meters = grid.meters
        has_news = self._has_news()
        self._follow_topology(previous, has_news)

        is_live = self._energised[grid.network.point_buses[meters.points]]
        channel_count = len(meters.channels)
        # A held sample still displaces a forecast or a reference, as it did when it was new.
        present = self._present[meters.channels] & is_live[:channel_count]
        used = meters.used(present, self._closed) & is_live & has_news
        used[:channel_count] &= self._new[meters.channels]
        is_angle = meters.quantities == Quantity.VA
        references = np.flatnonzero(used & is_angle & (np.arange(len(used)) >= channel_count))
        held_angles = 2 * meters.points[references] + 1
        used[references] = view.is_state[held_angles]
        self._rows: Indices = np.flatnonzero(used)

        is_dead = np.repeat(~self._energised, 2)
        self._is_exact: Mask = is_dead | ~view.is_state
        self._is_exact[held_angles] = True
        self._exact_values = np.where(is_dead, 0.0, view.known)
        # Nothing measures a de-energised bus. Parking its states keeps H at full rank.
        self._parked: Indices = np.flatnonzero(is_dead[view.is_state] & has_news)
        self._equations = grid.equations(self._closed)
        self._readings = meters.readings(self.frame.values)
        parked_names = [f"de-energised:{view.states[index]}" for index in self._parked.tolist()]
        return Rows(
            names=[view.row_names[row] for row in self._rows] + parked_names,
            z=np.append(self._readings[used], view.x0[self._parked]),
            sigma=np.append(
                grid.row_sigmas(self.frame)[used], np.full(len(self._parked), _PARKED_SIGMA)
            ),
            is_angle=np.append(is_angle[used], np.zeros(len(self._parked), dtype=bool)),
        )

    def _has_news(self) -> bool:
        return bool(self._new[self._view.grid.meters.channels].any())

    def _follow_topology(self, previous: "GridStep | None", has_news: bool) -> None:
        """Set the statuses and the energised buses. A change starts the grid's states afresh."""
        view = self._view
        network = view.grid.network
        self._reported: Mask = (previous._reported if previous else network.normally_closed).copy()
        self._reported_at: Floats = (
            previous._reported_at.copy() if previous else np.full(len(network.branches), -np.inf)
        )
        view.grid.take_reports(self.frame, self._reported, self._reported_at)

        self._closed: Mask = self._reported
        self._energised: Mask = np.ones(len(network.buses), dtype=bool)
        if previous and not has_news:
            self._closed = previous._closed
            self._energised = previous._energised
        elif outage := view.supply.outage(self.frame, self._reported):
            self._closed = outage.closed
            self._energised = outage.energised
        if previous and (
            (self._closed != previous._closed).any()
            or (self._energised != previous._energised).any()
        ):
            self._afresh[: view.size] = True

    def _polar(self, state: Floats) -> Floats:
        """Return every bus's magnitude and angle in turn, with those that are not states."""
        polar = self._view.known.copy()
        polar[self._view.is_state] = state[: self._view.size]
        return polar

    def _logarithms(self, state: Floats) -> Complexes:
        """Return ln V, which is the state of `AcEquations`."""
        polar = self._polar(state)
        logarithms: Complexes = np.log(np.maximum(polar[::2], _LEAST_MAGNITUDE)) + 1j * polar[1::2]
        return logarithms

    def _by_states(self, by_logarithms: Floats, state: Floats) -> Floats:
        """Apply the chain rule, from the columns ln |V| and angle to the grid's states."""
        slopes = by_logarithms.copy()
        slopes[:, ::2] /= np.maximum(self._polar(state)[::2], _LEAST_MAGNITUDE)
        return slopes[:, self._view.is_state]

    def _guess(self) -> Floats:
        guess = self._view.x0
        readings = self._readings.copy()
        angles = self._view.grid.meters.angles
        readings[angles[~np.isin(angles, self._rows)]] = np.nan
        guess[: self._view.size] = self._view.flat_start(readings, self._closed)
        return guess

    def _start_stages(self) -> list[Mask]:
        """A current's magnitude has no sign, so the other measurements first find the flows."""
        (everything,) = super()._start_stages()
        signed = everything.copy()
        signed[: len(self._rows)] = ~np.isin(self._rows, self._view.grid.meters.current_magnitudes)
        return [everything] if signed.all() else [signed, everything]

    def _measure(self, state: Floats) -> Floats:
        values = self._equations.at(self._logarithms(state)).values
        return np.append(values[self._rows], state[self._parked])

    def _jacobian(self, state: Floats) -> Floats:
        point = self._equations.at(self._logarithms(state))
        slopes = self._by_states(self._equations.dense_jacobian(point)[self._rows], state)
        return np.vstack([slopes, np.eye(self._view.size)[self._parked]])

    def _error_jacobian(self, state: Floats, count: int) -> Floats:
        rows = self._view._errors.at(np.zeros(count), self._closed)
        slopes = rows.jacobian(rows.equations.at(self._logarithms(state))).toarray()
        return np.pad(slopes[self._rows], ((0, len(self._parked)), (0, 0)))

    def _evaluate(self, state: Floats) -> Floats:
        outputs = np.where(self._is_exact, self._exact_values, self._polar(state))
        outputs[1::2] = wrap_angle(outputs[1::2])
        return outputs

    def _output_jacobian(self, state: Floats) -> Floats:
        return np.diag(np.where(self._is_exact, 0.0, 1.0))[:, self._view.is_state]

    def _motion(self, state: Floats) -> DiscreteDynamics:
        """Return the random walk of the injections, and the turning of islands without a slack."""
        view = self._view
        shift = np.zeros(view.size)
        noise = np.zeros((view.size, view.size))
        if not self._afresh[: view.size].all():
            buses, sigmas = self._jumping_injections()
            logarithms = self._logarithms(state)
            walk, responses = view.walk.at(logarithms, self._closed, self._energised, buses)
            jumps = responses * np.repeat(sigmas, 2)
            noise += view.drift**2 * self.dt * walk + jumps @ jumps.T
            for island in self._turning_islands():
                turn, sigma = self._turn(island, state)
                angles = np.column_stack([np.zeros(len(island)), island]).ravel()[view.is_state]
                shift += turn * angles
                noise += sigma**2 * np.outer(angles, angles)
        return DiscreteDynamics(transition=np.eye(view.size), shift=shift, noise=noise)

    def _jumping_injections(self) -> tuple[Indices, Floats]:
        """Return the buses whose P and Q may jump in any step, and the sigma of each, in pu."""
        return np.zeros(0, dtype=np.intp), np.zeros(0)

    def _turning_islands(self) -> list[Mask]:
        """Return the buses of each energised island whose angles no slack holds."""
        islands = self._view.grid.network.islands(self._closed)
        free = np.setdiff1d(islands[self._energised], islands[self._view.slacks])
        return [islands == island for island in free]

    def _turn(self, island: Mask, state: Floats) -> tuple[float, float]:
        """Return the angle by which an island has turned as a whole, and a wide sigma for it.

        The turn is too large to linearise across, so it is read from the frame's angles.
        """
        meters = self._view.grid.meters
        buses = self._view.grid.network.point_buses[meters.points[self._rows]]
        used = np.flatnonzero(self._is_angle[: len(buses)] & island[buses])
        if not len(used):
            return 0.0, _TURNING * self.dt
        weights = self.sigma[used] ** -2
        differences = self.z[used] - self._polar(state)[2 * buses[used] + 1]
        turn = np.angle(weights @ np.exp(1j * differences))
        return float(turn), START_WIDENING / float(np.sqrt(weights.sum()))
