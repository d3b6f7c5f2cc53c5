"""The variables in which a machine's filter holds its Gaussian.

A machine at rest fits any xq: another xq only moves the rotor angle and the fluxes, along a curve.
A Gaussian in the machine's own states cannot follow that curve, and soon claims to know xq. So the
filter's variables are chosen to make the curve a straight line:

- the terminal voltage in polar form, and the current relative to it, as the PMU would read them
  without noise. The measurement is then linear;
- the speed;
- the load angle, eq - fd, ed - fq, Efd and Tm, each less its steady-state value at a reference
  voltage and current. At rest they are zero, whatever the parameters are;
- a standard normal variable n for each lasting error. A parameter with the tolerance s is
  p exp(s n), and an instrument multiplies its phasor by exp(s_ratio n1 + j s_phase n2).
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Complexes, Floats
from gridloop.estimators.machines.samples import CURRENT, VOLTAGE
from gridloop.models.grid.machine_equations import MachineEquations

V_ANGLE, V_MAGNITUDE, I_ALONG, I_ACROSS, SPEED = range(5)
LOAD_ANGLE, D_DAMPER, Q_DAMPER, FIELD, TORQUE = range(5, 10)
MOVING = 10
"""The number of variables that change with time. The lasting errors follow them."""
FIRST_PARAMETER = MOVING + 4
"""The position of the first parameter, after the instruments' two ratios and two phases."""

_LARGEST_LEAKAGE = 0.9  # of the transient reactances; the equations are singular at 1


class Condition(NamedTuple):
    """The true condition of m machines at each of p sigma points."""

    state: Floats  # (p, m, 6), as in `MachineEquations`
    current: Complexes  # (p, m)
    efd: Floats  # (p, m)
    tm: Floats  # (p, m)


def relative_to_voltage(phasors: Complexes) -> Complexes:
    """Return the phasors, shape (m, 2), turned so that each voltage is real."""
    turned: Complexes = phasors * np.exp(-1j * np.angle(phasors[:, [VOLTAGE]]))
    return turned


class Coordinates:
    """Converts between the moving variables and the machines' condition, at p sigma points."""

    def __init__(
        self,
        machines: MachineEquations,
        tolerances: Mapping[str, Floats],
        instruments: Floats,
        points: Floats,
    ) -> None:
        """Take the lasting errors from the `points`, whose shape is (p, m, variables).

        `tolerances` holds the relative sigmas of the uncertain parameters. `instruments` holds the
        sigmas of the ratio and the phase of each phasor, with the shape (m, 2, 2).
        """
        values = machines.parameters
        for index, (name, tolerance) in enumerate(tolerances.items(), FIRST_PARAMETER):
            values[name] = values[name] * np.exp(tolerance * points[..., index])
        transient = np.minimum(values["xd1"], values["xq1"])
        values["xl"] = np.minimum(values["xl"], _LARGEST_LEAKAGE * transient)
        self.machines = machines.replace(**values)
        """The equations with each point's parameters."""
        errors = points[..., MOVING:FIRST_PARAMETER] * instruments.reshape(-1, 4)
        self.gains: Complexes = np.exp(errors.view(complex))
        """What the instruments multiply the voltage and the current by, shape (p, m, 2)."""
        self._voltage_phase = errors[..., 1]

    def condition(self, points: Floats, reference: Complexes) -> Condition:
        """Return the condition that the points stand for. `reference` has the shape (m, 2)."""
        machines = self.machines
        relative = points[..., LOAD_ANGLE:MOVING] + self._steady(reference)
        load_angle, d_damper, q_damper, efd, tm = np.moveaxis(relative, -1, 0)
        direction = np.exp(1j * points[..., V_ANGLE])
        voltage = points[..., V_MAGNITUDE] * direction / self.gains[..., VOLTAGE]
        current = (points[..., I_ALONG] + 1j * points[..., I_ACROSS]) * direction
        current /= self.gains[..., CURRENT]
        delta = points[..., V_ANGLE] - self._voltage_phase + load_angle
        inner = (voltage + 1j * machines.x2 * current) * np.exp(-1j * delta)

        # The parts of E are weighted means of ed and fq, and of eq and fd.
        one, zero = np.ones(1), np.zeros(1)
        fq_share, fd_share = machines.subtransient_voltages(zero, zero, one, one)
        eq = inner.real + fd_share * d_damper
        ed = np.where(machines.salient, 0.0, fq_share * q_damper - inner.imag)
        fq = np.where(machines.salient, -inner.imag / fq_share, ed - q_damper)
        state = np.stack([delta, points[..., SPEED], eq, ed, eq - d_damper, fq], axis=-1)
        return Condition(state=state, current=current, efd=efd, tm=tm)

    def variables(self, condition: Condition, reference: Complexes) -> Floats:
        """Return the moving variables of a condition, with the shape (p, m, `MOVING`)."""
        delta, speed, eq, ed, fd, fq = np.moveaxis(condition.state, -1, 0)
        voltage = self.machines.voltage(condition.state, condition.current)
        load_angle = -np.angle(voltage * np.exp(-1j * delta))
        angle = delta - load_angle + self._voltage_phase
        magnitude = np.abs(voltage * self.gains[..., VOLTAGE])
        current = condition.current * self.gains[..., CURRENT] * np.exp(-1j * angle)
        terminal = [angle, magnitude, current.real, current.imag]
        relative = [load_angle, eq - fd, ed - fq, condition.efd, condition.tm]
        variables = np.stack([*terminal, speed, *relative], axis=-1)
        variables[..., LOAD_ANGLE:] -= self._steady(reference)
        return variables

    def _steady(self, reference: Complexes) -> Floats:
        """Return the steady-state values of the variables from `LOAD_ANGLE` to `TORQUE`."""
        phasors = reference / self.gains
        state, efd, tm = self.machines.equilibrium(phasors[..., VOLTAGE], phasors[..., CURRENT])
        delta, _, eq, ed, fd, fq = np.moveaxis(state, -1, 0)
        return np.stack([delta + self._voltage_phase, eq - fd, ed - fq, efd, tm], axis=-1)
