"""The aerodynamics and the drive train of the generic GE 1.5 MW wind turbine.

    Pm = half_rho_area wind^3 Cp(pitch, lambda), with the tip speed ratio lambda = kb w / wind
    2 H w dw/dt = Pm - Pe

The wind is in m/s, the pitch in degrees and the rotor speed w in per unit. The aerodynamic power Pm
and the electrical power Pe are in per unit of 1.5 MW.

The model is that of Clark, Miller and Sanchez-Gasca, "Modeling of GE Wind Turbine-Generators for
Grid Studies"; see docs/reference/references.md. Its parameters are taken from OpenIPSL
(Electrical/Wind/GE/Type_3), and the speed reference "a" from the Power System Toolbox.
"""

from typing import Literal, NamedTuple

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.options import Options, Positive

RATED_SPEED = 1.2  # pu
MIN_POWER = 0.1  # pu of 1.5 MW
MAX_PITCH = 27.0  # degrees

# Cp = sum of _CP[i][j] * pitch**i * tip_speed_ratio**j, with the pitch in degrees.
_CP = (
    (-4.1909e-01, 2.1808e-01, -1.2406e-02, -1.3365e-04, 1.1524e-05),
    (-6.7606e-02, 6.0405e-02, -1.3934e-02, 1.0683e-03, -2.3895e-05),
    (1.5727e-02, -1.0996e-02, 2.1495e-03, -1.4855e-04, 2.7937e-06),
    (-8.6018e-04, 5.7051e-04, -1.0479e-04, 5.9924e-06, -8.9194e-08),
    (1.4788e-05, -9.4839e-06, 1.6167e-06, -7.1535e-08, 4.9686e-10),
)
# The polynomial diverges far from the operating points, so its argument and value are limited.
_RATIO_RANGE = (2.0, 18.0)
_CP_RANGE = (-1.0, 16 / 27)  # the upper end is Betz's limit
_CP_MATRIX = np.array(_CP)
_EXPONENTS = np.arange(len(_CP))
_DERIVATIVE = np.diag(_EXPONENTS[1:], k=1)  # a row of powers of x times this is its derivative


class _SpeedCurve(NamedTuple):
    """The speed reference c2 Pe^2 + c1 Pe + c0, which holds below the power `rated_from`."""

    c2: float
    c1: float
    c0: float
    rated_from: float


_SPEED_CURVES = {
    "a": _SpeedCurve(c2=-0.75, c1=1.59, c0=0.63, rated_from=0.46),
    "b": _SpeedCurve(c2=-0.67, c1=1.42, c0=0.51, rated_from=0.75),
}


def power_coefficient(pitch: float, tip_speed_ratio: float) -> float:
    """Return Cp, the fraction of the wind's power that the rotor takes, for a pitch in degrees."""
    ratio = min(max(tip_speed_ratio, _RATIO_RANGE[0]), _RATIO_RANGE[1])
    cp = 0.0
    for a0, a1, a2, a3, a4 in reversed(_CP):  # Horner's scheme in both variables
        cp = cp * pitch + a0 + ratio * (a1 + ratio * (a2 + ratio * (a3 + ratio * a4)))
    return min(max(cp, _CP_RANGE[0]), _CP_RANGE[1])


def linearised_power_coefficient(
    pitch: Floats, tip_speed_ratio: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return Cp and its derivatives by the pitch and by the tip speed ratio, at many points.

    All arrays have the same shape. The pitch is in degrees, as for `power_coefficient`.
    """
    ratio = tip_speed_ratio.clip(*_RATIO_RANGE)
    pitch_powers = np.vander(pitch.ravel(), len(_EXPONENTS), increasing=True)
    ratio_powers = np.vander(ratio.ravel(), len(_EXPONENTS), increasing=True)
    coefficients = pitch_powers @ _CP_MATRIX
    cp, by_pitch, by_ratio = (
        np.einsum("ij,ij->i", left, right).reshape(pitch.shape)
        for left, right in (
            (coefficients, ratio_powers),
            (pitch_powers @ _DERIVATIVE @ _CP_MATRIX, ratio_powers),
            (coefficients, ratio_powers @ _DERIVATIVE),
        )
    )
    limited = cp.clip(*_CP_RANGE)
    is_free = limited == cp
    return limited, by_pitch * is_free, by_ratio * (is_free & (ratio == tip_speed_ratio))


class Rotor(Options):
    """The parameters and equations of the rotor and the drive train, modelled as one mass."""

    inertia: Positive = 4.95
    """The inertia constant H of the turbine and the generator together, in seconds."""
    half_rho_area: Positive = 0.00159
    """Half the air density times the swept area, in per unit of 1.5 MW per (m/s)^3."""
    cp: Positive = 1.0
    """A factor on the published power coefficient Cp, which worn or iced blades lower."""
    kb: Positive = 56.6
    """The speed of the blade tips at a rotor speed of 1 pu, in m/s."""
    speed_curve: Literal["a", "b"] = "a"
    """Which of two published curves gives the controller's speed reference. They agree in a wind
    of 10 m/s or more."""

    def speed_reference(self, load: float) -> float:
        """Return the rotor speed that the controller aims for at the electrical power `load`."""
        c2, c1, c0, rated_from = _SPEED_CURVES[self.speed_curve]
        return (c2 * load + c1) * load + c0 if load < rated_from else RATED_SPEED

    def power(self, wind: float, pitch: float, speed: float) -> float:
        """Return the aerodynamic power Pm, for a wind in m/s and a pitch in degrees."""
        if wind <= 0:
            return 0.0
        coefficient = self.cp * power_coefficient(pitch, self.kb * speed / wind)
        return self.half_rho_area * wind**3 * coefficient

    def acceleration(self, wind: float, pitch: float, speed: float, load: float) -> float:
        """Return dw/dt = (Pm - Pe) / (2 H w) in pu/s, where `load` is Pe."""
        return (self.power(wind, pitch, speed) - load) / (2 * self.inertia * speed)
