"""The built-in estimators in C. Each kind stands for a file, and is then run as a user's file is.

These classes check the options as the scenario is read, and describe them for the reference page.
The defaults that take effect are those in the C files, which a test compares with these.
"""

from pathlib import Path
from typing import Annotated, ClassVar

from pydantic import Field

import gridloop.c
from gridloop.c.build import Build
from gridloop.core.options import NonNegative, Options, Positive, Probability

_FOLDER = Path(gridloop.c.__file__).resolve().parent / "estimators"


class CKind(Options):
    """What all built-in estimators in C have."""

    source: ClassVar[Path]
    parameters: ClassVar[list[str]] = ["*"]
    """The default of `build.parameters`."""

    build: Build | None = None
    """How to compile it."""


class TurbineWlsInC(CKind):
    """`wtg-wls` in C, without its correction of bad data. It fits an Arduino Uno."""

    source = _FOLDER / "wtg_wls.c"
    parameters = []  # its equations use none, and they would take 115 bytes of an Uno's RAM

    alpha: Annotated[float, Field(gt=0, lt=1)] = 0.05
    """The false alarm probability of the chi-square test."""
    tolerance: Positive = 0.01
    """The iteration has converged when the norm of its step is below this, in pu."""
    max_iterations: Annotated[int, Field(ge=0, le=30_000)] = 100
    """After this many iterations the status is `not_converged`."""
    correction: Annotated[float, Field(ge=0, le=0)] = 0.0
    """It can only be 0: a bad channel is reported but not corrected."""
    half_cost: bool = False
    """Test half the sum of squares, which detects fewer errors."""
    sigma_factors: dict[str, Positive] = {}
    """Factors on the stated sigmas, by channel, such as `{ pitch = 3 }`."""


class BatteryEkfInC(CKind):
    """`battery-ekf` in C, as a square-root filter that is safe in single precision."""

    source = _FOLDER / "battery_ekf.c"

    process_noise: Probability | None = None
    """The standard deviation of the SOC's random change in one second. By default it is the
    model's, for each battery."""
    rc_noise: NonNegative = 0.0
    """The standard deviation of a further random change of each RC voltage in one second, in V."""
    soc_sigma: Probability | None = None
    """The standard deviation of the error in the starting SOC. By default it is the model's, for
    each battery."""
    voltage_sigma_scale: Positive = 1.0
    """A factor on the stated sigma of the terminal voltage."""


C_KINDS: dict[str, type[CKind]] = {"battery-ekf-c": BatteryEkfInC, "wtg-wls-c": TurbineWlsInC}
