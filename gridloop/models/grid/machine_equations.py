"""The equations of synchronous machines, which the plant and the operator's model share.

Values are in per unit of the machine's own rating, times in seconds and angles in radians.

The machine is the sixth-order model GENROU, without saturation, stator resistance or a damping
term, and with the subtransient reactance x2 on both axes. Its states are the rotor angle delta,
the speed deviation w, the transient voltages eq and ed, and the damper fluxes fd and fq:

    d delta/dt  = 2 pi frequency w
    2 h dw/dt   = Tm - Te
    td01 deq/dt = Efd - eq - (xd - xd1) (gd id + hd (eq - fd))
    tq01 ded/dt = -ed + (xq - xq1) (gq iq - hq (ed - fq))
    td02 dfd/dt = eq - fd - (xd1 - xl) id
    tq02 dfq/dt = ed - fq + (xq1 - xl) iq

    gd = (x2 - xl) / (xd1 - xl),   hd = (xd1 - x2) / (xd1 - xl)^2
    gq = (x2 - xl) / (xq1 - xl),   hq = (xq1 - x2) / (xq1 - xl)^2

To the network, it is the subtransient voltage E behind x2. With the terminal voltage V and the
stator current I, which flows out of the machine:

    E  = (gd eq + (1 - gd) fd - j (gq ed + (1 - gq) fq)) exp(j delta)
    I  = (iq - j id) exp(j delta)
    V  = E - j x2 I
    Te = Re(E conj(I))
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from gridloop.core.arrays import Complexes, Floats, Mask
from gridloop.core.errors import suggest

MACHINE_STATES = ("delta", "w", "eq", "ed", "fd", "fq")
"""The states of a machine, in the order of a state's last axis."""
MACHINE_PARAMETERS = ("h", "xl", "xd", "xq", "xd1", "xq1", "x2", "td01", "tq01", "td02", "tq02")
"""The parameters of a machine's equations."""


class Equilibrium(NamedTuple):
    """A state at which all derivatives vanish, with the inputs that hold it."""

    state: Floats  # (..., m, 6)
    efd: Floats  # (..., m)
    tm: Floats  # (..., m)


class MachineEquations:
    """The dynamic equations of m synchronous machines, each driven by its own terminal voltage.

    A state has the shape (..., m, 6), in the order of `states`. Phasors, Efd, Tm and parameters
    have the shape (..., m). The leading axes, such as that of sigma points, are broadcast. Phasors
    are complex, in the frame that turns at the nominal frequency.
    """

    states = MACHINE_STATES
    parameter_names = MACHINE_PARAMETERS

    def __init__(
        self,
        names: Sequence[str],
        frequency: float,
        parameters: Mapping[str, Any],
        salient: Mask | bool = False,
    ) -> None:
        """`parameters` has an array for each of `parameter_names`. A salient rotor has xq1 = xq."""
        self.names = list(names)
        """The names of the machines, such as `g1`."""
        self.frequency = frequency
        """The nominal frequency, in Hz."""
        self.salient = salient
        """Whether each rotor is salient. Its `xq1` is then its `xq`, and its ed stays 0."""
        self.h: Floats = parameters["h"]
        self.xl: Floats = parameters["xl"]
        self.xd: Floats = parameters["xd"]
        self.xq: Floats = parameters["xq"]
        self.xd1: Floats = parameters["xd1"]
        self.xq1: Floats = np.where(salient, self.xq, parameters["xq1"])
        self.x2: Floats = parameters["x2"]
        self.td01: Floats = parameters["td01"]
        self.tq01: Floats = parameters["tq01"]
        self.td02: Floats = parameters["td02"]
        self.tq02: Floats = parameters["tq02"]
        self._gd = (self.x2 - self.xl) / (self.xd1 - self.xl)
        self._gq = (self.x2 - self.xl) / (self.xq1 - self.xl)
        self._hd = (self.xd1 - self.x2) / (self.xd1 - self.xl) ** 2
        self._hq = (self.xq1 - self.x2) / (self.xq1 - self.xl) ** 2

    def __len__(self) -> int:
        return len(self.names)

    @property
    def parameters(self) -> dict[str, Floats]:
        """The array of each of `parameter_names`. Use `replace` to change one."""
        return {name: getattr(self, name) for name in MACHINE_PARAMETERS}

    def replace(self, **parameters: ArrayLike) -> Self:
        """Return the equations with other parameters, such as `h=` with the shape (points, m).

        The `xq1` of a salient rotor follows its `xq`. The new values are not checked.
        """
        for name in parameters:
            if name not in MACHINE_PARAMETERS:
                hint = suggest(name, MACHINE_PARAMETERS)
                raise TypeError(f"a machine has no parameter '{name}'. {hint}")
        changed = {name: np.asarray(value, dtype=float) for name, value in parameters.items()}
        return type(self)(self.names, self.frequency, self.parameters | changed, self.salient)

    def take(self, machines: ArrayLike) -> Self:
        """Return the equations of some of the machines, chosen by their indices or by a mask."""
        chosen = np.atleast_1d(np.arange(len(self))[np.asarray(machines)])

        def of_chosen(values: Any) -> Any:
            return values[..., chosen] if np.ndim(values) else values

        return type(self)(
            [self.names[index] for index in chosen],
            self.frequency,
            {name: of_chosen(values) for name, values in self.parameters.items()},
            of_chosen(self.salient),
        )

    def current(self, state: Floats, voltage: Complexes) -> Complexes:
        """Return the stator current I = (E - V) / (j x2), out of the machine."""
        delta, _, eq, ed, fd, fq = _split(state)
        d_voltage, q_voltage = self.subtransient_voltages(eq, ed, fd, fq)
        inner = (q_voltage - 1j * d_voltage) * np.exp(1j * delta)
        current: Complexes = (inner - voltage) / (1j * self.x2)
        return current

    def derivatives(self, state: Floats, voltage: Complexes, efd: Floats, tm: Floats) -> Floats:
        """Return d state/dt at this terminal voltage, field voltage and mechanical torque."""
        delta, w, eq, ed, fd, fq = _split(state)
        d_voltage, q_voltage = self.subtransient_voltages(eq, ed, fd, fq)
        terminal = voltage * np.exp(-1j * delta)  # vq - j vd
        d_current = (q_voltage - terminal.real) / self.x2
        q_current = -(d_voltage + terminal.imag) / self.x2
        torque = d_voltage * d_current + q_voltage * q_current
        return _joined(
            2 * np.pi * self.frequency * w,
            (tm - torque) / (2 * self.h),
            *self.winding_derivatives((eq, ed, fd, fq), d_current, q_current, efd),
        )

    def voltage(self, state: Floats, current: Complexes) -> Complexes:
        """Return the terminal voltage V = E - j x2 I."""
        delta, _, eq, ed, fd, fq = _split(state)
        d_voltage, q_voltage = self.subtransient_voltages(eq, ed, fd, fq)
        inner = (q_voltage - 1j * d_voltage) * np.exp(1j * delta)
        voltage: Complexes = inner - 1j * self.x2 * current
        return voltage

    def derivatives_at_current(
        self, state: Floats, current: Complexes, efd: Floats, tm: Floats
    ) -> Floats:
        """Return d state/dt like `derivatives`, but with the stator current as the input."""
        delta, w, eq, ed, fd, fq = _split(state)
        d_voltage, q_voltage = self.subtransient_voltages(eq, ed, fd, fq)
        stator = current * np.exp(-1j * delta)  # iq - j id
        torque = q_voltage * stator.real - d_voltage * stator.imag
        return _joined(
            2 * np.pi * self.frequency * w,
            (tm - torque) / (2 * self.h),
            *self.winding_derivatives((eq, ed, fd, fq), -stator.imag, stator.real, efd),
        )

    def step(
        self,
        state: Floats,
        voltage: Complexes,
        efd: Floats,
        tm: Floats,
        dt: float,
        end_voltage: Complexes | None = None,
    ) -> Floats:
        """Return the state `dt` seconds later, by one step of the classical Runge-Kutta method.

        The terminal voltage moves on a straight line from `voltage` to `end_voltage`, or stays if
        that is not given. Efd and Tm stay.
        """
        end = voltage if end_voltage is None else end_voltage
        middle = (voltage + end) / 2
        k1 = self.derivatives(state, voltage, efd, tm)
        k2 = self.derivatives(state + dt / 2 * k1, middle, efd, tm)
        k3 = self.derivatives(state + dt / 2 * k2, middle, efd, tm)
        k4 = self.derivatives(state + dt * k3, end, efd, tm)
        return state + dt / 6 * (k1 + 2 * (k2 + k3) + k4)

    def equilibrium(
        self, voltage: Complexes | complex, current: Complexes | complex
    ) -> Equilibrium:
        """Return the steady state at these terminal phasors. The q axis lies along V + j xq I."""
        delta = np.angle(voltage + 1j * self.xq * current)
        to_rotor = np.exp(1j * (np.pi / 2 - delta))
        v = voltage * to_rotor  # vd + j vq
        i = current * to_rotor  # id + j iq
        eq = v.imag + self.xd1 * i.real
        ed = (self.xq - self.xq1) * i.imag
        fd = eq - (self.xd1 - self.xl) * i.real
        fq = ed + (self.xq1 - self.xl) * i.imag
        return Equilibrium(
            state=_joined(delta, np.zeros_like(delta), eq, ed, fd, fq),
            efd=v.imag + self.xd * i.real,
            tm=(v * i.conjugate()).real,
        )

    def subtransient_voltages(
        self, eq: Floats, ed: Floats, fd: Floats, fq: Floats
    ) -> tuple[Floats, Floats]:
        """Return the d and the q part of E. They are linear in the arguments."""
        return self._gq * ed + (1 - self._gq) * fq, self._gd * eq + (1 - self._gd) * fd

    def winding_derivatives(
        self, windings: Sequence[Floats], d_current: Floats, q_current: Floats, efd: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the derivatives of the `windings` eq, ed, fd and fq. They too are linear."""
        eq, ed, fd, fq = windings
        d_reaction = (self.xd - self.xd1) * (self._gd * d_current + self._hd * (eq - fd))
        q_reaction = (self.xq - self.xq1) * (self._gq * q_current - self._hq * (ed - fq))
        return (
            (efd - eq - d_reaction) / self.td01,
            (-ed + q_reaction) / self.tq01,
            (eq - fd - (self.xd1 - self.xl) * d_current) / self.td02,
            (ed - fq + (self.xq1 - self.xl) * q_current) / self.tq02,
        )


def _split(state: Floats) -> list[Floats]:
    if state.shape[-1:] != (len(MACHINE_STATES),):
        raise ValueError(
            f"a state's last axis should hold {', '.join(MACHINE_STATES)}, "
            f"but its shape is {state.shape}"
        )
    return [state[..., index] for index in range(len(MACHINE_STATES))]


def _joined(*parts: Floats) -> Floats:
    """Return the parts, broadcast against each other, along a new last axis."""
    joined = np.empty((*np.broadcast(*parts).shape, len(parts)))
    for index, part in enumerate(parts):
        joined[..., index] = part
    return joined
