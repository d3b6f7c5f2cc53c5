"""The data sheets of a grid's machines and of their controls.

Values are in per unit of each machine's own rating, and times are in seconds.
"""

from itertools import pairwise
from typing import Self

from pydantic import model_validator

from gridloop.core.errors import OptionError, suggest
from gridloop.core.options import Name, NonNegative, Options, Positive
from gridloop.models.grid.admittance import NetworkData
from gridloop.models.parameters import Nominal

MACHINE_TABLES = ("machines", "exciters", "stabilisers", "governors")
"""The tables of `MachineGridData` on which no equation of the network depends."""


class Machine(Options):
    """A synchronous machine, as the sixth-order model GENROU without saturation."""

    bus: Name
    """The bus at its terminals."""
    s_mva: Positive
    """Its rating, in MVA, which is the base of its other values."""
    h: Positive
    """The inertia constant, in seconds."""
    xl: NonNegative
    """The stator's leakage reactance."""
    xd: Positive
    """The synchronous reactance of the d axis."""
    xq: Positive
    """The synchronous reactance of the q axis."""
    xd1: Positive
    """The transient reactance of the d axis."""
    xq1: Positive | None = None
    """The transient reactance of the q axis. A salient rotor has none, and `xq` takes its place."""
    x2: Positive
    """The subtransient reactance of both axes."""
    td01: Positive
    """The transient open-circuit time constant of the d axis, in seconds."""
    tq01: Positive
    """The same of the q axis. It has no effect on a salient rotor."""
    td02: Positive
    """The subtransient open-circuit time constant of the d axis, in seconds."""
    tq02: Positive
    """The same of the q axis."""

    def ordered_reactances(self) -> list[tuple[str, str]]:
        """Return the pairs of reactances of which the first cannot exceed the second."""
        q_axis = ("x2", "xq") if self.xq1 is None else ("x2", "xq1", "xq")
        return [*pairwise(("xl", "x2", "xd1", "xd")), *pairwise(q_axis)]

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.xl == self.x2:
            raise OptionError(("xl",), f"should be below x2, which is {self.x2:g}")
        for smaller, larger in self.ordered_reactances():
            if getattr(self, smaller) > getattr(self, larger):
                raise OptionError(
                    (),
                    f"{smaller} = {getattr(self, smaller):g} exceeds {larger} = "
                    f"{getattr(self, larger):g}, but a machine has xl < x2 <= xd1 <= xd and "
                    "x2 <= xq1 <= xq",
                )
        return self


class Exciter(Options):
    """The exciter SEXS: Efd = k (1 + s ta) / ((1 + s tb) (1 + s te)) (Vref - |V| + Vs)."""

    k: Positive
    """The gain."""
    ta: NonNegative
    """The time constant of the lead, in seconds."""
    tb: Positive
    """The time constant of the lag, in seconds."""
    te: Positive
    """The time constant of the last lag, whose state is Efd, in seconds."""
    efd_min: float
    """The lowest field voltage. The last lag does not wind up."""
    efd_max: float
    """The highest field voltage."""


class Stabiliser(Options):
    """The stabiliser IEEEST, which acts on the speed deviation w.

    Vs = kp s / (1 + s tw) (1 + s t1) / (1 + s t2) (1 + s t3) / (1 + s t4) w
    """

    kp: NonNegative
    """The gain, in seconds."""
    tw: Positive
    """The time constant of the washout, in seconds."""
    t1: NonNegative
    """The time constant of the first lead, in seconds."""
    t2: Positive
    """The time constant of the first lag, in seconds."""
    t3: NonNegative
    """The time constant of the second lead, in seconds."""
    t4: Positive
    """The time constant of the second lag, in seconds."""
    vs_min: float
    """The value at which Vs is clipped from below."""
    vs_max: float
    """The value at which Vs is clipped from above."""


class Governor(Options):
    """The governor TGOV1: Tm = (1 + s t2) / ((1 + s t1) (1 + s t3)) (Tref - w / r)."""

    r: Positive
    """The droop."""
    t1: Positive
    """The time constant of the valve, in seconds."""
    t2: NonNegative
    """The time constant of the turbine's lead, in seconds."""
    t3: Positive
    """The time constant of the turbine's lag, in seconds."""
    v_min: float
    """The lowest position of the valve, which does not wind up."""
    v_max: float
    """The highest position of the valve."""


class MachineGridData(NetworkData):
    """The parameters of a balanced AC grid and of its synchronous machines."""

    base_mva: Nominal
    """The base of the network's per-unit values, in MVA."""
    frequency: Nominal
    """The nominal frequency, in Hz."""
    machines: dict[str, Machine]
    """The machines, by name."""
    exciters: dict[str, Exciter] = {}
    """The exciters, by the name of their machine."""
    stabilisers: dict[str, Stabiliser] = {}
    """The stabilisers, by the name of their machine."""
    governors: dict[str, Governor] = {}
    """The governors, by the name of their machine. A machine without one holds its torque."""

    @model_validator(mode="after")
    def _check_machines(self) -> Self:
        for name, machine in self.machines.items():
            if machine.bus not in self.buses:
                problem = f"there is no bus '{machine.bus}'. {suggest(machine.bus, self.buses)}"
                raise OptionError(("machines", name, "bus"), problem)
        for key in ("exciters", "stabilisers", "governors"):
            for name in getattr(self, key):
                if name not in self.machines:
                    problem = f"there is no machine '{name}'. {suggest(name, self.machines)}"
                    raise OptionError((key, name), problem)
        return self
