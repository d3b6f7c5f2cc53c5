"""The currents that a battery's management system allows to a controller.

With the internal voltage u = OCV - v1 - v2 in V, a discharge current i in A must keep

    |i| <= rated_current
    voltage_min <= u - r0 i <= voltage_max    now, and after one step at that current
    |p| <= the inverter's rating
"""

import math
from dataclasses import dataclass

from gridloop.core.arrays import Floats
from gridloop.models.battery.cell import Battery
from gridloop.models.battery.converters import power_ratio


@dataclass(frozen=True)
class BatteryLimits:
    """A battery's limits of current, voltage and power, and the link between current and power."""

    battery: Battery
    efficiency: float
    """That of both converters together."""
    soc_min: float
    soc_max: float
    voltage_min: float
    voltage_max: float
    mva: float
    step: float
    """The longest time for which a current is held, in seconds."""

    def internal_voltage(self, state: Floats) -> float:
        """Return the voltage behind r0, for the state (soc, v1, v2)."""
        soc, v1, v2 = state.tolist()
        return float(self.battery.open_circuit(soc)[0] - v1 - v2)

    def power(self, current: float, state: Floats) -> float:
        """Return the inverter's output in MW at this current."""
        voltage = self.internal_voltage(state) - self.battery.data.r0 * current
        return 1e-6 * voltage * current * power_ratio(self.efficiency, current < 0)

    def current(self, p_mw: float, state: Floats) -> float:
        """Return the current at which the inverter gives this power, or infinity if there is none.

        With the battery's own power P, it is the smaller root of (u - r0 i) i = P, in a form that
        also holds for r0 = 0:

            i = 2 P / (u + sqrt(u^2 - 4 r0 P))
        """
        internal_voltage = self.internal_voltage(state)
        watts = 1e6 * p_mw / power_ratio(self.efficiency, p_mw < 0)
        discriminant = internal_voltage**2 - 4 * self.battery.data.r0 * watts
        if discriminant < 0:
            return math.inf
        return 2 * watts / (internal_voltage + math.sqrt(discriminant))

    def allowed(self, current: float, state: Floats) -> float:
        """Return the current that is nearest to this one within the limits. Zero is always so."""
        sign = math.copysign(1.0, current)
        largest = min(
            self.battery.data.rated_current,
            abs(self.current(sign * self.mva, state)),
            self._largest_by_voltage(sign, state),
        )
        return sign * min(abs(current), largest) + 0.0  # adding 0 turns -0 into 0

    def _largest_by_voltage(self, sign: float, state: Floats) -> float:
        """Return the largest |i| of this sign, with OCV taken as linear within one step."""
        limit = self.voltage_min if sign > 0 else self.voltage_max
        slope = max(self.battery.open_circuit(state[0])[1], 0.0)
        soc_room = max(state[0] - self.soc_min if sign > 0 else self.soc_max - state[0], 0.0)
        largest = math.inf
        for seconds in (0.0, self.step):
            decay, gain = self.battery.transition(seconds, sign)
            margin = sign * (self.internal_voltage(decay * state) - limit)
            resistance = self.battery.data.r0 + gain[1] + gain[2]
            if margin < 0:
                return 0.0
            if resistance > 0:
                unstopped = margin / (resistance - slope * gain[0])
                stopped = (margin - slope * soc_room) / resistance  # OCV moves up to the SOC limit
                largest = min(largest, float(max(unstopped, stopped)))
        return largest
