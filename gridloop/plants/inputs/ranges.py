"""What can be known of a profile in advance: the range of its values, but not its course."""

from typing import NamedTuple

import numpy as np

from gridloop.plants.inputs.clouds import Clouds
from gridloop.plants.inputs.profiles import Curve, Profile, Solar, Turbulence
from gridloop.plants.recordings.reader import Recording

_SAMPLES = 1000
_TURBULENCE_SIGMAS = 2.0


class Range(NamedTuple):
    """The least and the greatest value of a quantity."""

    low: float
    high: float

    @property
    def middle(self) -> float:
        """The value halfway between the two."""
        return (self.low + self.high) / 2

    @property
    def spread(self) -> float:
        """The distance from the middle to either end."""
        return (self.high - self.low) / 2

    @property
    def largest(self) -> float:
        """The largest absolute value."""
        return max(abs(self.low), abs(self.high))


def expected_range(profile: Profile, curve: Curve, duration: float, idle: float = 0.0) -> Range:
    """Return the range of a profile, whose function of time is `curve`, in a run of this duration.

    It does not depend on the run's random draws. A recording is the truth itself, so only its size
    counts as known: its range reaches to the value `idle`.
    """
    if isinstance(profile, Turbulence):
        swing = _TURBULENCE_SIGMAS * profile.intensity * profile.mean
        return Range(profile.mean - swing, profile.mean + swing)
    if isinstance(profile, Clouds):
        return Range((1 - profile.depth) * profile.peak, profile.peak)
    # Evenly spaced times could keep step with a periodic profile.
    times = duration * np.sqrt(np.linspace(0.0, 1.0, _SAMPLES))
    if isinstance(profile, Solar):
        cloudless = profile.model_copy(update={"clouds": 0.0})
        clear = cloudless.curve(duration, np.random.default_rng(0))(times)
        values = np.concatenate([clear, (1 - profile.clouds) * clear])
    elif isinstance(profile, Recording):
        values = np.append(curve(times), idle)
    else:
        values = curve(times)
    return Range(float(values.min()), float(values.max()))
