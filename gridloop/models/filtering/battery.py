"""Batteries, alone or with a grid, in the form that a textbook filter needs.

SOC, v1 and v2 follow `Battery.transition`, with the current of the frame before. The current itself
may jump, so its prediction is the frame's own reading, with the battery's rating as its sigma.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridloop.core.arrays import Floats, Indices
from gridloop.core.frames import Frame
from gridloop.models.battery.cell import Battery, BatteryModelData
from gridloop.models.battery.converters import SIGNALS, STATES, inverter_bus
from gridloop.models.battery.standalone import BatteriesModel
from gridloop.models.battery.with_grid import DYNAMIC_STATES, BatteryGridModel
from gridloop.models.filtering.grid import GridStep, GridView
from gridloop.models.filtering.step import FilterStep, Rows
from gridloop.models.filtering.view import FilterView
from gridloop.models.linear import DiscreteDynamics

_LEAST_SIGMA = 1e-6  # of SOC, v1 and v2; keeps P positive definite if the start is known exactly
_BALANCE_SIGMA = 3e-4  # of the rated power; the balance is exact, but its linearisation is not
_LINK_SIGMA = 0.1  # of the DC link's rated voltage
_JUMP = 20.0  # sigmas
_AC_SIGNALS = np.arange(len(SIGNALS)) >= SIGNALS.index("modulation")


class BatteriesView(FilterView):
    """The view of batteries without a grid, whose states are those of the model."""

    model: BatteriesModel

    def _step(self, frame: Frame, previous: Any) -> "BatteriesStep":
        return BatteriesStep(self, frame, previous)

    def _needing_memory(self) -> set[str]:
        return _unread_cell_states(self.model)

    def _prior(self) -> tuple[list[str], Floats, Floats]:
        spread = [_start_sigmas(data) for data in self.model.parameters.batteries.values()]
        return list(self.model.states), self.model.initial_state(), np.ravel(spread)


class BatteriesStep(FilterStep):
    """One frame of batteries without a grid."""

    _view: BatteriesView

    def _output_jacobian(self, state: Floats) -> Floats:
        return self._view.model.output_jacobian(state)

    def _motion(self, state: Floats) -> DiscreteDynamics:
        size = len(state)
        motion = DiscreteDynamics(np.eye(size), np.zeros(size), np.zeros((size, size)))
        _move_cells(motion, self._view.model.batteries, self._view.states, self, state)
        return motion


class BatteryGridView(GridView):
    """The grid's states, and then the `STATES` of each battery system."""

    model: BatteryGridModel

    def __init__(self, model: BatteryGridModel, *, drift: float | None, snapshot: bool) -> None:
        super().__init__(model, drift=drift, snapshot=snapshot)
        buses = [self.grid.network.bus_index[inverter_bus(name)] for name in model.batteries]
        self.inverters: Indices = np.array(buses, dtype=np.intp)
        watts = [cell.rated_voltage * cell.data.rated_current for cell in model.batteries.values()]
        self.rated_powers: Floats = np.array(watts) / (1e6 * model.parameters.base_mva)  # pu
        systems = model.parameters.batteries.values()
        self.link_voltages: Floats = np.array([data.dc_voltage for data in systems])

    def _step(self, frame: Frame, previous: Any) -> "BatteryGridStep":
        return BatteryGridStep(self, frame, previous)

    def _needing_memory(self) -> set[str]:
        return _unread_cell_states(self.model)

    def _prior(self) -> tuple[list[str], Floats, Floats]:
        model = self.model
        states, nominal, spread = super()._prior()
        system_spreads = [
            [*_start_sigmas(data), _LINK_SIGMA * data.dc_voltage]
            for data in model.parameters.batteries.values()
        ]
        return (
            [*states, *model.states[model.grid_states :]],
            np.append(nominal, model.initial_state()[model.grid_states :]),
            np.append(spread, system_spreads),
        )


class BatteryGridStep(GridStep):
    """One frame of a grid with batteries.

    The grid's measurements are followed by the systems' channels, their power balances, and the
    rated voltage of each DC link that is not read.
    """

    _view: BatteryGridView

    def _has_news(self) -> bool:
        return super()._has_news() or bool(self._new[self._view.model.battery_channels].any())

    def _select(self, previous: Any) -> Rows:
        grid_rows = super()._select(previous)
        view = self._view
        model = view.model
        self._follow_jumps(previous)
        is_supplied = self._energised[view.inverters]
        self._is_dead_signal = np.outer(~is_supplied, _AC_SIGNALS).ravel()
        is_dead = np.isin(model.battery_rows, model.signal_rows[self._is_dead_signal])
        used = self._new[model.battery_channels] & ~is_dead
        channels = model.battery_channels[used]
        balances = np.flatnonzero(is_supplied & self._has_news())
        read_rows = model.battery_rows[self._present[model.battery_channels]]
        links = np.flatnonzero(~np.isin(model.link_rows, read_rows) & self._has_news())
        self._system_rows: Indices = np.concatenate(
            [model.battery_rows[used], model.balance_rows[balances], model.link_rows[links]]
        )

        batteries = np.array(list(model.batteries))
        names = [model.channels[index].name for index in channels]
        names += [f"balance:bess.{name}" for name in batteries[balances]]
        names += [f"rating:bess.{name}.v_dc" for name in batteries[links]]
        values = [self.frame.values[channels], np.zeros(len(balances)), view.link_voltages[links]]
        sigmas = [
            model.sigmas(self.frame)[channels],
            _BALANCE_SIGMA * view.rated_powers[balances],
            _LINK_SIGMA * view.link_voltages[links],
        ]
        return Rows(
            names=[*grid_rows.names, *names],
            z=np.concatenate([grid_rows.z, *values]),
            sigma=np.concatenate([grid_rows.sigma, *sigmas]),
            is_angle=np.pad(grid_rows.is_angle, (0, len(names))),
        )

    def _follow_jumps(self, previous: "BatteryGridStep | None") -> None:
        """Start the grid afresh if a system's reading jumps, which is too far to linearise."""
        model = self._view.model
        readings = self.frame.values[model.battery_channels]
        last = previous._last_readings if previous else readings
        self._last_readings: Floats = np.where(np.isnan(readings), last, readings)
        if (np.abs(readings - last) > _JUMP * model.sigma[model.battery_channels]).any():
            self._afresh[: self._view.size] = True

    def _start_spread(self) -> Floats:
        """In a later start the batteries are not at rest, and v1 takes up the difference."""
        view = self._view
        spread = super()._start_spread()
        if not self._afresh.all():
            volts = [battery.rated_voltage for battery in view.model.batteries.values()]
            spread[view.size + STATES.index("v1") :: len(STATES)] = volts
        return spread

    def _table(self, state: Floats, rows: Indices) -> tuple[Floats, Floats]:
        """Return these rows of the model's table, with their derivatives by the view's states."""
        model = self._view.model
        model_state = np.append(self._logarithms(state).view(float), state[self._view.size :])
        values, slopes = model.table(model_state, self._closed)
        by_grid = self._by_states(slopes[rows, : model.grid_states], state)
        return values[rows], np.hstack([by_grid, slopes[rows, model.grid_states :]])

    def _padded(self, by_grid: Floats) -> Floats:
        return np.pad(by_grid, ((0, 0), (0, len(self._view.states) - self._view.size)))

    def _measure(self, state: Floats) -> Floats:
        return np.append(super()._measure(state), self._table(state, self._system_rows)[0])

    def _jacobian(self, state: Floats) -> Floats:
        of_grid = self._padded(super()._jacobian(state))
        return np.vstack([of_grid, self._table(state, self._system_rows)[1]])

    def _evaluate(self, state: Floats) -> Floats:
        signals, _ = self._table(state, self._view.model.signal_rows)
        return np.append(np.where(self._is_dead_signal, 0.0, signals), super()._evaluate(state))

    def _output_jacobian(self, state: Floats) -> Floats:
        _, slopes = self._table(state, self._view.model.signal_rows)
        slopes[self._is_dead_signal] = 0.0
        return np.vstack([slopes, self._padded(super()._output_jacobian(state))])

    def _jumping_injections(self) -> tuple[Indices, Floats]:
        return self._view.inverters, self._view.rated_powers

    def _motion(self, state: Floats) -> DiscreteDynamics:
        view = self._view
        of_grid = super()._motion(state)
        added = (0, len(state) - view.size)
        motion = DiscreteDynamics(
            transition=np.eye(len(state)),
            shift=np.pad(of_grid.shift, added),
            noise=np.pad(of_grid.noise, added),
        )
        _move_cells(motion, view.model.batteries, view.states, self, state)
        links = np.arange(view.size + STATES.index("v_dc"), len(state), len(STATES))
        motion.noise[links, links] = (view.drift * view.link_voltages) ** 2 * self.dt
        return motion


def _unread_cell_states(model: BatteriesModel | BatteryGridModel) -> set[str]:
    """Return each battery's SOC, v1 and v2, which its terminal voltage cannot tell apart."""
    names = {f"bess.{name}.{part}" for name in model.batteries for part in STATES[:DYNAMIC_STATES]}
    return names - {channel.signal for channel in model.channels}


def _start_sigmas(data: BatteryModelData) -> list[float]:
    """Return the sigmas of SOC, v1, v2 and the current, for a battery that starts at rest."""
    return [max(data.soc_sigma, _LEAST_SIGMA), _LEAST_SIGMA, _LEAST_SIGMA, data.rated_current]


def _move_cells(
    motion: DiscreteDynamics,
    batteries: Mapping[str, Battery],
    states: Sequence[str],
    step: FilterStep,
    state: Floats,
) -> None:
    """Write each battery's rows of F, b and Q into `motion`."""
    transition, shift, noise = motion
    for name, battery in batteries.items():
        first = states.index(f"bess.{name}.soc")
        cell = slice(first, first + DYNAMIC_STATES)
        current = cell.stop
        change = battery.data.rated_current
        noise[current, current] = change**2
        reading = step._reading(f"bess.{name}.i")
        if math.isfinite(reading):
            transition[current, current] = 0.0
            shift[current] = reading
            change = reading - state[current]

        decay, input_gain = battery.transition(step.dt, state[current])
        transition[cell, cell] = np.diag(decay)
        transition[cell, current] = input_gain
        # The current changed at an unknown time in the step, which gives a third of its square.
        noise[cell, cell] = change**2 / 3 * np.outer(input_gain, input_gain)
        noise[cell, cell] += np.diag(battery.noise(state[cell], step.dt) ** 2)
