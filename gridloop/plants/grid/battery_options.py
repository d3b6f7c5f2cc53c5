"""The options of a battery system on a steady grid."""

from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from gridloop.core.arrays import Floats
from gridloop.core.errors import OptionError
from gridloop.core.options import NonNegative, Options, Positive, Probability
from gridloop.models.battery.cell import Battery
from gridloop.models.battery.converters import SystemData
from gridloop.plants.inputs.profiles import Profile

# The default limits of the terminal voltage, over the lowest and the highest open-circuit voltage.
_VOLTAGE_MIN_RATIO = 0.8
_VOLTAGE_MAX_RATIO = 1.1


class Transformer(Options):
    """The transformer between a battery's inverter and its bus, as a pi section."""

    mva: Positive = 0.25
    """The rating, in MVA. The other values are in per unit of it. Under set-points it also limits
    the inverter's apparent power."""
    r: NonNegative = 0.01
    """The series resistance, in per unit."""
    x: Positive = 0.05
    """The series reactance, in per unit."""
    g: NonNegative = 0.002
    """The conductance that stands for the core's losses, in per unit."""
    b: float = -0.01
    """The magnetising susceptance, in per unit. It is negative for an inductance."""


class SystemOptions(SystemData):
    """A battery system, with its converters, its transformer and its schedule."""

    enabled: bool = True
    """Whether the system exists. Set it to false to remove one that a scenario inherits."""
    current: Profile | None = None
    """The schedule as the battery's current, in amperes, positive for discharge."""
    p_mw: Profile | None = None
    """The schedule as the inverter's active power, in MW, positive for discharge."""
    follows: Literal["current", "p_mw"] | None = None
    """Which schedule applies if both are given, as when a scenario inherits one of them."""
    q_mvar: Profile = 0.0
    """The reactive power that the inverter injects, in Mvar."""
    soc_min: Probability = 0.1
    """The state of charge at which discharging stops, from 0 to 1."""
    soc_max: Probability = 0.95
    """The state of charge at which charging stops, from 0 to 1."""
    voltage_min: Positive | None = None
    """The terminal voltage below which no set-point takes the battery, in V. By default it is 80 %
    of the lowest open-circuit voltage. It does not limit the schedule."""
    voltage_max: Positive | None = None
    """The terminal voltage above which no set-point takes the battery, in V. By default it is 110 %
    of the highest open-circuit voltage. It does not limit the schedule."""
    transformer: Transformer = Transformer()
    """The transformer between the inverter and the bus."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.follows is None and self.current is not None and self.p_mw is not None:
            raise OptionError(
                (), 'it has both `current` and `p_mw`. Choose one, as in follows = "p_mw".'
            )
        if self.follows is not None and getattr(self, self.follows) is None:
            raise OptionError((self.follows,), "this key is required, since `follows` names it")
        if self.soc_min >= self.soc_max:
            raise OptionError(("soc_min",), f"should be below soc_max, {self.soc_max:g}")
        if self._open_circuit_voltages().min() <= 0:
            raise OptionError(("ocv",), "should give a voltage above zero at every SOC from 0 to 1")
        lowest, highest = self.voltage_limits()
        if lowest >= highest:
            raise OptionError((), f"voltage_min, {lowest:g} V, should be below {highest:g} V")
        return self

    def voltage_limits(self) -> tuple[float, float]:
        """Return the lowest and the highest terminal voltage under set-points, in V."""
        voltages = self._open_circuit_voltages()
        return (
            self.voltage_min or _VOLTAGE_MIN_RATIO * float(voltages.min()),
            self.voltage_max or _VOLTAGE_MAX_RATIO * float(voltages.max()),
        )

    def _open_circuit_voltages(self) -> Floats:
        return Battery(self).open_circuits(np.linspace(0, 1, 101))[0]
