"""The torque and pitch control of the GE 1.5 MW turbine, and its sequence to park and restart.

The wind is in m/s, the pitch in degrees, the rotor speed w in per unit, and the power P in per unit
of 1.5 MW. With the speed error e = w - w_ref, two PI controllers give the orders:

    power order = w (KP_TORQUE e + KI_TORQUE integral of e)
    pitch order = KP_PITCH e + KI_PITCH integral of e
                  + KP_COMPENSATION (P - 1) + KI_COMPENSATION integral of (P - 1)

A power limit P_lim caps the power order and the torque's integral, and takes the place of the 1 in
the pitch order if it is lower. So the blades shed what the generator does not take.

The power and the pitch follow their orders with a first-order lag, within limits on their values
and rates. w_ref follows `Rotor.speed_reference` with a lag. `gridloop.models.wtg.ge15` gives the
rotor's equations and the sources. The parking sequence is not from those sources: it consists of
ramps, with no aerodynamics.
"""

from dataclasses import dataclass
from enum import StrEnum

from scipy.optimize import brentq

from gridloop.models.wtg.ge15 import MAX_PITCH, MIN_POWER, RATED_SPEED, Rotor

STEP = 0.01  # s

# Pitch control
KP_PITCH = 150.0  # degrees per pu of speed
KI_PITCH = 25.0  # degrees/s per pu of speed
KP_COMPENSATION = 3.0  # degrees per pu of power
KI_COMPENSATION = 30.0  # degrees/s per pu of power
PITCH_LAG = 0.3  # s
PITCH_RATE = 10.0  # degrees/s

# Torque control
KP_TORQUE = 3.0  # pu of torque per pu of speed
KI_TORQUE = 0.6  # the same, per second
POWER_LAG = 0.05  # s
POWER_RATE = 0.45  # pu/s
MAX_POWER = 1.12  # pu
SPEED_REFERENCE_LAG = 5.0  # s

# Parking and restarting
RUNS_IN = (5.0, 25.0)  # m/s of mean wind; below 5 m/s the rotor cannot supply MIN_POWER
STARTS_IN = (5.5, 22.0)  # m/s of mean wind; narrower than RUNS_IN, for hysteresis
SAFE_SPEEDS = (0.5, 1.5)  # pu
WIND_AVERAGING = 10.0  # s; the time constant of the mean wind
SHORTEST_STOP = 30.0  # s
SEQUENCE_ACCELERATION = 0.02  # pu/s, braking and running up


class Mode(StrEnum):
    """The states of the sequence. It goes from generating to parked, to starting, and back."""

    GENERATING = "generating"
    PARKED = "parked"
    STARTING = "starting"


@dataclass(frozen=True)
class OperatingPoint:
    """A steady state of the turbine: speed and power in per unit, and pitch in degrees."""

    speed: float
    power: float
    pitch: float


def _clamp(value: float, low: float, high: float) -> float:
    if value < low:
        return low
    return high if value > high else value


def _towards(value: float, goal: float, rate: float) -> float:
    """Return the value after one step of a ramp that ends at `goal`."""
    return _clamp(goal, value - rate * STEP, value + rate * STEP)


class Drive:
    """The rotor with its controllers, integrated by the forward Euler method in steps of 10 ms.

    It starts in the steady state for the given wind, or parked if that wind is outside `RUNS_IN`.
    """

    def __init__(self, rotor: Rotor, wind: float) -> None:
        self._rotor = rotor
        self._mean_wind = wind
        self._stopped_for = 0.0  # s
        self._torque_integral = 0.0
        self._pitch_integral = 0.0
        self.held = False
        """Whether the operator has stopped the turbine."""
        self.power_limit = MAX_POWER
        """The most power that the operator allows, from `MIN_POWER` to `MAX_POWER`."""
        if RUNS_IN[0] <= wind <= RUNS_IN[1]:
            point = self._operating_point(wind)
            self._connect(point)
        else:
            point = OperatingPoint(speed=0.0, power=0.0, pitch=MAX_PITCH)
            self.mode = Mode.PARKED
        self.speed = point.speed
        self.power = point.power
        self.pitch = point.pitch

    def step(self, wind: float) -> str | None:
        """Advance by `STEP`. If the mode changes, return a sentence for the run's journal."""
        self._mean_wind += (wind - self._mean_wind) * STEP / WIND_AVERAGING
        if self.mode is Mode.PARKED:
            return self._stay_parked()
        reason = self._reason_to_stop()
        if reason:
            self.mode = Mode.PARKED
            self._stopped_for = 0.0
            return f"The turbine parks: {reason}."
        if self.mode is Mode.STARTING:
            return self._run_up()
        self._generate(wind)
        return None

    def _reason_to_stop(self) -> str | None:
        if self.held:
            return "the operator stopped it"
        if not RUNS_IN[0] <= self._mean_wind <= RUNS_IN[1]:
            return "too little wind" if self._mean_wind < RUNS_IN[0] else "too much wind"
        if self.mode is Mode.GENERATING and not SAFE_SPEEDS[0] <= self.speed <= SAFE_SPEEDS[1]:
            return "underspeed" if self.speed < SAFE_SPEEDS[0] else "overspeed"
        return None

    def _generate(self, wind: float) -> None:
        """Take one step of the controllers and the rotor, all from the values before the step."""
        speed, power, pitch = self.speed, self.power, self.pitch
        error = speed - self._speed_reference
        most_power = self.power_limit
        if most_power < MAX_POWER:
            self._torque_integral = min(self._torque_integral, most_power / speed)
        excess = power - min(most_power, 1.0)
        power_order = speed * (KP_TORQUE * error + self._torque_integral)
        pitch_order = KP_PITCH * error + KP_COMPENSATION * excess + self._pitch_integral
        pitch_integrand = KI_PITCH * error + KI_COMPENSATION * excess

        # Anti-windup: an integrator stops while it would drive its order further past a limit.
        power_too_high = power_order >= most_power and error > 0
        power_too_low = power_order <= MIN_POWER and error < 0
        if not (power_too_high or power_too_low):
            self._torque_integral += KI_TORQUE * error * STEP
        pitch_too_high = pitch_order >= MAX_PITCH and pitch_integrand > 0
        pitch_too_low = pitch_order <= 0 and pitch_integrand < 0
        if not (pitch_too_high or pitch_too_low):
            self._pitch_integral += pitch_integrand * STEP

        power_rate = (_clamp(power_order, MIN_POWER, most_power) - power) / POWER_LAG
        self.power += _clamp(power_rate, -POWER_RATE, POWER_RATE) * STEP
        pitch_rate = _clamp((pitch_order - pitch) / PITCH_LAG, -PITCH_RATE, PITCH_RATE)
        self.pitch = _clamp(pitch + pitch_rate * STEP, 0.0, MAX_PITCH)
        self.speed += self._rotor.acceleration(wind, pitch, speed, power) * STEP
        reference_error = self._rotor.speed_reference(power) - self._speed_reference
        self._speed_reference += reference_error * STEP / SPEED_REFERENCE_LAG

    def _stay_parked(self) -> str | None:
        """Ramp towards standstill with feathered blades, and begin a restart when it is allowed."""
        self.power = _towards(self.power, 0.0, POWER_RATE)
        self.pitch = _towards(self.pitch, MAX_PITCH, PITCH_RATE)
        self.speed = _towards(self.speed, 0.0, SEQUENCE_ACCELERATION)
        self._stopped_for += STEP
        wind_allows_start = STARTS_IN[0] <= self._mean_wind <= STARTS_IN[1]
        if self.held or self._stopped_for < SHORTEST_STOP or not wind_allows_start:
            return None
        self.mode = Mode.STARTING
        self._goal = self._operating_point(self._mean_wind)
        return "The turbine runs up."

    def _run_up(self) -> str | None:
        """Ramp towards the operating point, and connect on reaching it."""
        self.pitch = _towards(self.pitch, self._goal.pitch, PITCH_RATE)
        self.speed = _towards(self.speed, self._goal.speed, SEQUENCE_ACCELERATION)
        if self.speed != self._goal.speed or self.pitch != self._goal.pitch:
            return None
        self._connect(self._goal)
        return "The turbine generates again."

    def _connect(self, point: OperatingPoint) -> None:
        """Begin to generate, with the controllers' states set so that they hold this point."""
        self.mode = Mode.GENERATING
        self._speed_reference = point.speed
        self._torque_integral = point.power / point.speed
        # One state holds the sum of the two pitch integrators, since they stop together.
        self._pitch_integral = point.pitch

    def _operating_point(self, wind: float) -> OperatingPoint:
        """Return the steady state in this wind, or the nearest limit if there is none."""

        def surplus(power: float, pitch: float = 0.0) -> float:
            return self._rotor.power(wind, pitch, self._rotor.speed_reference(power)) - power

        if surplus(1.0) > 0:  # above rated wind, the pitch sheds the surplus
            if surplus(1.0, MAX_PITCH) > 0:
                pitch = MAX_PITCH
            else:
                pitch = brentq(lambda pitch: surplus(1.0, pitch), 0.0, MAX_PITCH)
            return OperatingPoint(speed=RATED_SPEED, power=1.0, pitch=pitch)
        power = MIN_POWER if surplus(MIN_POWER) < 0 else brentq(surplus, MIN_POWER, 1.0)
        return OperatingPoint(speed=self._rotor.speed_reference(power), power=power, pitch=0.0)
