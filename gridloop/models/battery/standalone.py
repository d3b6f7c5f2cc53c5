"""The model of batteries that have no grid, such as a cell in a recorded test."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from gridloop.core.arrays import Floats
from gridloop.core.frames import Frame
from gridloop.core.options import Options
from gridloop.core.signals import Channel
from gridloop.models.base import Model
from gridloop.models.battery.cell import CELL_TOLERANCES, Battery, BatteryModelData

_STATES = ("soc", "v1", "v2", "i")


class BatteriesData(Options):
    """The parameters of the model `battery`."""

    batteries: Annotated[dict[str, BatteryModelData], Field(min_length=1)]
    """The batteries, by name. The signals of each are called `bess.NAME.v`, `bess.NAME.i` and so
    on."""


class BatteriesModel(Model):
    """One or more batteries without a grid, each as a Thevenin circuit with two RC branches.

    Each battery has four states: `soc`, the RC voltages `v1` and `v2` in V, and the discharge
    current `i` in A. The outputs are all the states, followed by each battery's terminal voltage:

        v = OCV(soc) - v1 - v2 - r0 i
    """

    Parameters = BatteriesData
    field_tolerances = CELL_TOLERANCES

    def __init__(self, parameters: BatteriesData, channels: Sequence[Channel]) -> None:
        super().__init__(parameters, channels)
        self.batteries = {name: Battery(data) for name, data in parameters.batteries.items()}
        self.states = [f"bess.{name}.{state}" for name in self.batteries for state in _STATES]
        self.outputs = [*self.states, *(f"bess.{name}.v" for name in self.batteries)]
        # Each channel's output. One that reads no output gets -1, a spare row at the end.
        self._rows = [
            self.outputs.index(channel.signal) if channel.signal in self.outputs else -1
            for channel in channels
        ]

    def initial_state(self, frame: Frame | None = None) -> Floats:
        """Return the state of batteries at rest, at their starting SOC."""
        at_rest = [[battery.data.soc, 0, 0, 0] for battery in self.batteries.values()]
        return np.array(at_rest, dtype=float).ravel()

    def measure(self, state: Floats, frame: Frame) -> Floats:
        return np.append(self.evaluate(state, frame), np.nan)[self._rows]

    def jacobian(self, state: Floats, frame: Frame) -> Floats:
        return np.vstack([self.output_jacobian(state), np.zeros(len(state))])[self._rows]

    def output_jacobian(self, state: Floats) -> Floats:
        """Return the derivatives of the outputs by the states, shape (outputs, n)."""
        jacobian = np.eye(len(self.outputs), len(state))
        for index, battery in enumerate(self.batteries.values()):
            first = len(_STATES) * index
            columns = slice(first, first + len(_STATES))
            _, ocv_slope = battery.open_circuit(state[first])
            jacobian[len(state) + index, columns] = ocv_slope, -1, -1, -battery.data.r0
        return jacobian

    def evaluate(self, state: Floats, frame: Frame) -> Floats:
        by_battery = state.reshape(-1, len(_STATES)).tolist()
        voltages = []
        for battery, (soc, v1, v2, current) in zip(
            self.batteries.values(), by_battery, strict=True
        ):
            ocv, _ = battery.open_circuit(soc)
            voltages.append(ocv - v1 - v2 - battery.data.r0 * current)
        return np.append(state, voltages)

    def unobservable(self) -> list[str]:
        """Return the SOC of each battery whose voltage or current is not measured.

        Over time, those two signals determine all of a battery's states.
        """
        measured = {channel.signal for channel in self.channels}
        return [
            f"bess.{name}.soc"
            for name in self.batteries
            if not {f"bess.{name}.v", f"bess.{name}.i"} <= measured
        ]
