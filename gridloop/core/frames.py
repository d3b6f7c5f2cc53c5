"""What sensors send, and what an estimator is handed."""

from dataclasses import dataclass

from gridloop.core.arrays import Floats


@dataclass(frozen=True, slots=True)
class Sample:
    """The content of one sensor message."""

    sequence: int
    """Counts the sensor's samples from 1."""
    tick: int
    values: Floats


@dataclass(frozen=True, slots=True)
class Frame:
    """The measurements for one step. The arrays follow `model.channels` and are the estimator's to keep."""

    sequence: int
    """Counts the frames from 1."""
    time: float
    """The instant to estimate, in seconds."""
    values: Floats
    """The newest value of each channel; NaN where nothing arrived."""
    times: Floats
    """When each value was sampled, never after `time`; NaN where nothing arrived."""
