"""The lasting errors of a grid and its converters, and the Jacobian of the joint model by them.

The errors t are in units of their tolerances, as in `gridloop.models.grid.row_errors`. The true
value of a converter's parameter is the stated one times exp(sigma t), for its tolerance sigma. With
d = 1 for discharge and -1 for charging, and the power w = balance + p that the battery gives to the
grid, the rows of `converters` have these derivatives by the parameters' logarithms:

    dc_efficiency        d i_dc in `i_dc`, and d w in the balance
    ac_efficiency        d w in the balance
    ac_voltage           e in `e`, and modulation in `modulation`

The errors of the cells are left out. They change only the terminal voltage, which a fit can treat
as a free state.
"""

import math
from collections.abc import Sequence

import numpy as np

from gridloop.core.arrays import Floats, Mask
from gridloop.core.errors import dotted
from gridloop.models.battery.converters import SIGNALS
from gridloop.models.battery.with_grid import BatteryGridModel
from gridloop.models.grid.row_errors import RowErrors

CONVERTER_PARAMETERS = ("dc_efficiency", "ac_efficiency", "ac_voltage")
"""The parameters of a battery system that enter its static equations."""

_I_DC, _MODULATION, _E, _P, _Q = map(SIGNALS.index, ("i_dc", "modulation", "e", "p", "q"))


class SystemErrors:
    """The errors of the grid's `RowErrors`, followed by each system's `CONVERTER_PARAMETERS`.

    A converter's parameter has at least `least_tolerance`, so that it can be tested.
    """

    def __init__(self, model: BatteryGridModel, least_tolerance: float) -> None:
        self.model = model
        self.grid = RowErrors(model, *model.inverter_powers())
        paths = [
            dotted(("batteries", name, key))
            for name in model.batteries
            for key in CONVERTER_PARAMETERS
        ]
        tolerances = [max(model.tolerances.get(path, 0.0), least_tolerance) for path in paths]
        self.names = self.grid.names + paths
        """The name of each error. That of a parameter is its dotted path."""
        self.channels = self.grid.channels + [()] * len(paths)
        """The channels that each error acts on. A parameter has none."""
        linear = np.zeros(len(self.grid) - len(self.grid.parameters.sigma))
        self.exponents: Floats = np.concatenate([self.grid.parameters.sigma, linear, tolerances])
        """sigma of each error that enters as exp(sigma t), and 0 for one that enters linearly."""


class CorrectedTable:
    """`BatteryGridModel.table` at the errors t, for one set of branch statuses.

    The rows of the grid's meters include the errors of their readings.
    """

    def __init__(self, stated: SystemErrors, errors: Floats, closed: Mask) -> None:
        self._stated = stated
        self._model = stated.model
        self._grid = stated.grid.at(errors[: len(stated.grid)], closed)
        self._grid_rows = len(self._model.grid.meters.points)
        shape = -1, len(CONVERTER_PARAMETERS)
        self._tolerances = stated.exponents[len(stated.grid) :].reshape(shape)
        logarithms = self._tolerances * errors[len(stated.grid) :].reshape(shape)
        self._systems = []
        for data, own in zip(self._model.parameters.batteries.values(), logarithms, strict=True):
            corrected = {
                key: getattr(data, key) * math.exp(logarithm)
                for key, logarithm in zip(CONVERTER_PARAMETERS, own, strict=True)
            }
            self._systems.append(data.model_copy(update=corrected))

    def table(self, state: Floats, charging: Sequence[bool]) -> tuple[Floats, Floats]:
        """Return the value of every row, and the Jacobian by the state."""
        equations = self._grid.equations
        point = equations.at(state[: self._model.grid_states].view(complex))
        values, jacobian = self._model.table_at(state, equations, point, self._systems, charging)
        if len(self._stated.grid):
            misreadings = self._stated.grid.reading_errors(point.values, self._grid.errors)
            values[: self._grid_rows] += misreadings[: self._grid_rows]
        self._last = point, values, charging
        return values, jacobian

    def slopes(self) -> Floats:
        """Return the Jacobian of the last `table` by the errors, shape (rows, errors)."""
        point, values, charging = self._last
        grid_errors = len(self._stated.grid)
        slopes = np.zeros((len(values), len(self._stated.names)))
        of_network = np.zeros(self._grid.shape)
        if grid_errors:
            np.add.at(of_network, (self._grid.rows, self._grid.columns), self._grid.slopes(point))
        slopes[: self._grid_rows, :grid_errors] = of_network[: self._grid_rows]

        signal_rows = self._model.signal_rows.reshape(-1, len(SIGNALS)).tolist()
        for index, rows in enumerate(signal_rows):
            balance = self._model.balance_rows[index]
            active = self._grid_rows + 2 * index
            slopes[rows[_P], :grid_errors] = of_network[active]
            slopes[rows[_Q], :grid_errors] = of_network[active + 1]
            slopes[balance, :grid_errors] = -of_network[active]

            first = grid_errors + len(CONVERTER_PARAMETERS) * index
            dc_sigma, ac_sigma, voltage_sigma = self._tolerances[index].tolist()
            direction = -1 if charging[index] else 1
            power = values[balance] + values[rows[_P]]
            slopes[rows[_I_DC], first] = direction * dc_sigma * values[rows[_I_DC]]
            slopes[balance, first] = direction * dc_sigma * power
            slopes[balance, first + 1] = direction * ac_sigma * power
            for row in (rows[_E], rows[_MODULATION]):
                slopes[row, first + 2] = voltage_sigma * values[row]
        return slopes
