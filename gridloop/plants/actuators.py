"""Limits and ramp rates between a controller's set-points and a plant's equations."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

from pydantic import BeforeValidator

from gridloop.core.control import SetPoint
from gridloop.core.errors import OptionError, RunError
from gridloop.core.options import Options, Positive, within
from gridloop.core.paths import flatten
from gridloop.core.signals import select


class ActuatorLimits(Options):
    """The limits of some set-points, in their own unit."""

    min: float | None = None
    """The lowest value. It cannot be below the device's own limit."""
    max: float | None = None
    """The highest value. It cannot be above the device's own limit."""
    ramp: Positive | None = None
    """The fastest change, per second."""


def _by_dotted_name(table: Any) -> Any:
    """Undo the nesting that TOML gives to `pv.18.q_mvar.max = 0.2`, since the names have dots."""
    if not isinstance(table, dict) or not all(isinstance(inner, dict) for inner in table.values()):
        return table
    limits: dict[str, dict[str, Any]] = {}
    for path, value in flatten(table).items():
        name, _, key = path.rpartition(".")
        limits.setdefault(name, {})[key] = value
    return limits


ActuatorTable = Annotated[dict[str, ActuatorLimits], BeforeValidator(_by_dotted_name)]
"""The option `actuators` of a plant: limits by the name of a set-point, or by a pattern."""


@dataclass(frozen=True)
class _Move:
    """An actuator's way to its goal. A goal of None is the plant's schedule."""

    time: float
    goal: float | None
    gap: float
    """The actuator's value less the goal at that time."""


class Actuators:
    """The values that a plant's inputs have at any time, under set-points or on their schedule.

    After a new goal at the time t0, the gap g0 between the value and the goal closes at the ramp
    rate r:

        u(t) = goal + sign(g0) max(|g0| - r (t - t0), 0)

    After `release` the goal is the schedule, which may move. Since u is a function of time, it
    does not depend on when the plant is observed. All times are in seconds.
    """

    def __init__(
        self, set_points: Iterable[SetPoint], limits: Mapping[str, ActuatorLimits]
    ) -> None:
        """Narrow the plant's own set-points by its option `actuators`, or raise `OptionError`."""
        self._set_points = {set_point.name: set_point for set_point in set_points}
        self._moves: dict[str, _Move] = {}
        own = dict(self._set_points)
        # A name overrides a pattern, and otherwise the later key wins.
        for pattern in sorted(limits, key=lambda key: key in own):
            with within("actuators", pattern):
                for name in select([pattern], list(own), "set-point"):
                    so_far = self._set_points[name]
                    self._set_points[name] = _limited(so_far, own[name], limits[pattern])

    @property
    def set_points(self) -> Sequence[SetPoint]:
        """The set-points with their final limits, for `Plant.set_points`."""
        return list(self._set_points.values())

    @property
    def moved(self) -> Iterable[str]:
        """The names of those that have ever been set. All others follow their schedule exactly."""
        return self._moves.keys()

    def command(self, name: str, time: float, value: float, scheduled: float) -> None:
        """Start moving towards a set-point. `scheduled` is the schedule's value at that time."""
        self._moves[name] = _Move(time, value, self.value(name, time, scheduled) - value)

    def release(self, name: str, time: float, scheduled: float) -> None:
        """Start moving back to the schedule, whose value at that time is `scheduled`."""
        if name in self._moves:
            self._moves[name] = _Move(time, None, self.value(name, time, scheduled) - scheduled)

    def value(self, name: str, time: float, scheduled: float) -> float:
        """Return u(t), at a time that is not before the last command or release."""
        move = self._moves.get(name)
        if move is None:
            return scheduled
        goal = scheduled if move.goal is None else move.goal
        ramp = self._set_points[name].ramp
        if math.isinf(ramp):
            return goal
        remaining = max(abs(move.gap) - ramp * max(time - move.time, 0.0), 0.0)
        return goal + math.copysign(remaining, move.gap)

    def explained(self, error: RunError) -> RunError:
        """Return a plant's failure, with a word on the set-points if they may be its cause."""
        if not self._moves:
            return error
        return RunError(
            f"{error}. A controller has moved its set-points, and the plant's option `actuators` "
            "can narrow their range"
        )


def _limited(set_point: SetPoint, own: SetPoint, limits: ActuatorLimits) -> SetPoint:
    """Return the set-point with these limits, which must lie within the device's `own`."""
    for key, limit in (("min", limits.min), ("max", limits.max)):
        if limit is not None and not own.low <= limit <= own.high:
            reach = f"{own.low:g} to {own.high:g} {own.unit}".rstrip()
            raise OptionError((key,), f"{limit:g} is outside the range of {own.name}, {reach}")
    limited = replace(
        set_point,
        low=set_point.low if limits.min is None else limits.min,
        high=set_point.high if limits.max is None else limits.max,
        ramp=limits.ramp or set_point.ramp,
    )
    if limited.low > limited.high:
        raise OptionError((), f"`min` is above `max` for {own.name}")
    return limited
