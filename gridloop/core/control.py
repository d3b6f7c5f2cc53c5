"""The contracts of a closed loop: a plant's set-points, and the controller that moves them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from numpy.typing import ArrayLike

from gridloop.core.arrays import Floats

CONTROL = "control"
"""The controller's table, and its name wherever an estimator has one, as in a figure's path."""


@dataclass(frozen=True)
class SetPoint:
    """An input of a plant that a controller may set. Its numbers are in `unit`."""

    name: str
    """Its name, which is unique among the plant's set-points, such as `pv.18.q_mvar`."""
    unit: str
    """The unit of its values."""
    description: str = ""
    """A few words for `gridloop check` and the report."""
    low: float = -math.inf
    """The testbed clips a lower value to this one."""
    high: float = math.inf
    """The testbed clips a higher value to this one."""
    ramp: float = math.inf
    """How fast the plant follows it at most, per second."""
    initial: float = 0.0
    """Its value on the plant's schedule at the start. Control effort is measured from here."""
    base: float = 1.0
    """The value of 1 pu."""
    excludes: tuple[str, ...] = ()
    """The set-points that move the same thing, so that a controller cannot set them as well."""
    model_base: float = 1.0
    """For a power on a steady grid: the value of 1 pu in the model, which is the grid's base."""


class CommandStatus(StrEnum):
    """What became of one set-point of one frame. Only the first two have acted on the plant."""

    APPLIED = "applied"
    """The plant took it as it was."""
    CLIPPED = "clipped"
    """The plant took the nearest value within its limits."""
    REFUSED = "refused"
    """It was NaN or infinite."""
    LOST = "lost"
    """The link or a serial line lost it."""
    OVERTAKEN = "overtaken"
    """The set-point of a later frame had arrived before it."""
    LATE = "late"
    """In real time, the controller had not answered when it was due to leave."""
    MISSING = "missing"
    """The controller's target was lost."""
    NO_ESTIMATE = "no_estimate"
    """The estimator's step gave no finite value for an input, so the controller was not called."""
    FAILED = "failed"
    """The controller raised an exception, or its answer had the wrong type or shape."""
    IDLE = "idle"
    """The controller returned None, and so sent nothing."""
    AFTER_END = "after_end"
    """The run ended before it could arrive."""
    FALLBACK = "fallback"
    """This is no frame's set-point, but the plant's return to its schedule."""


class Controller(ABC):
    """The base class of all controllers, which turn one estimator's estimates into set-points.

    A subclass sets `inputs` and `outputs`, and defines `step` and a constructor of this form:

        def __init__(self, model, *, option: type = default, ...)

    - `model`: the estimator's `Model`, as a copy of its own. `model.set_points` holds the plant's
      set-points by name, with their units and limits.
    - The other parameters are the controller's options. They are the further keys of `[control]`,
      and are checked against their annotations.
    """

    inputs: Sequence[str]
    """The names of the signals that it needs. The estimator must give them."""
    outputs: Sequence[str]
    """The names of the plant's set-points that it sets."""

    @abstractmethod
    def step(self, time: float, values: Floats) -> ArrayLike | None:
        """Return one number for each output, or None to send nothing for this frame.

        `time` is the frame's time in seconds, and `values` holds one finite estimate for each
        input. It is not called for a frame that has no such estimate. After an exception the last
        set-points hold, and the run goes on.
        """
