"""The contract of a plant's set-points."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import closing

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.control import SetPoint
from gridloop.core.ticks import instants, to_seconds, to_ticks
from gridloop.plants.base import Plant
from gridloop.scenarios.scenario import Scenario
from gridloop.testing.common import ContractError, first_difference, require
from gridloop.testing.courses import Act, Intervention, course, observations, require_same_course

_TRIAL_STEP = 0.02  # pu
_SOLVER_TOLERANCE = 1e-7  # pu; a command may make a plant solve its equations once more
_LATER_INSTANTS = 10


def check_declarations(set_points: Sequence[SetPoint]) -> None:
    """Check what a plant says of its set-points."""
    counts = Counter(set_point.name for set_point in set_points)
    for set_point in set_points:
        name = set_point.name
        require(counts[name] == 1, f"The plant has {counts[name]} set-points called '{name}'.")
        require(set_point.low <= set_point.high, f"`low` is above `high` for {name}.")
        require(set_point.ramp > 0, f"The `ramp` of {name} should be positive.")
        require(0 < set_point.base < math.inf, f"The `base` of {name} should be positive.")
        require(math.isfinite(set_point.initial), f"The `initial` of {name} should be finite.")
        for other in set_point.excludes:
            require(other in counts, f"{name} excludes '{other}', which is no set-point.")


def check_set_points(
    scenario: Scenario, names: Sequence[str], ticks: Sequence[int], scheduled: Floats
) -> None:
    """Check that these set-points work. `scheduled` is the course without any, at these ticks."""
    set_points = [scenario.set_points[name] for name in names]
    # Between frames, and so off any grid that a plant may have taken from them.
    start, stop = (int(share * ticks[-1]) for share in (0.137, 0.613))
    _require_effects(scenario, set_points, ticks, scheduled)
    for group in _compatible_groups(set_points):
        command = _commanding({each.name: _trial_values(each)[0] for each in group})
        release = _releasing([each.name for each in group])
        _require_schedule(scenario, ticks, scheduled, [(start, command), (start, release)])
        interventions = [(start, command), (stop, release)]
        require_same_course(scenario, ticks, interventions, "Under set-points, at")


def _require_effects(
    scenario: Scenario, set_points: Sequence[SetPoint], ticks: Sequence[int], scheduled: Floats
) -> None:
    idle = [
        set_point
        for set_point in set_points
        if set_point.low < set_point.high
        and not _acts(scenario, set_point.name, _trial_values(set_point), ticks, scheduled)
    ]
    if not idle:
        return
    # They may have nothing to act on at the start, like the limit of a PV plant at night.
    later = list(instants(_LATER_INSTANTS / scenario.duration, to_ticks(scenario.duration)))
    scheduled = course(scenario, later)
    for set_point in idle:
        values = _trial_values(set_point)
        if not _acts(scenario, set_point.name, values, later, scheduled):
            raise ContractError(
                f"The set-point {set_point.name} changed no signal, with any of the values "
                f"{', '.join(f'{value:g}' for value in values)}. If it has nothing to act on in "
                "this scenario, leave it out of `set_points`."
            )


def _acts(
    scenario: Scenario, name: str, values: Sequence[float], ticks: Sequence[int], scheduled: Floats
) -> bool:
    tolerances = _tolerances(scenario)
    for value in values:
        with closing(observations(scenario, ticks, [(0, _commanding({name: value}))])) as rows:
            for row, expected in zip(rows, scheduled, strict=True):
                if first_difference(row, expected, tolerances):
                    return True
    return False


def _require_schedule(
    scenario: Scenario,
    ticks: Sequence[int],
    scheduled: Floats,
    interventions: Sequence[Intervention],
) -> None:
    """A set-point that is released at once has had no time to leave a trace in any state."""
    found = course(scenario, ticks, interventions)
    if place := first_difference(found, scheduled, _tolerances(scenario)):
        row, column = place
        raise ContractError(
            "release() does not return to the schedule. After a command that was released at "
            f"once, {scenario.plant_signals[column].name} was {found[place]:.12g} at "
            f"{to_seconds(ticks[row]):g} s, and without either it was {scheduled[place]:.12g}."
        )


def _tolerances(scenario: Scenario) -> Floats:
    return np.array([_SOLVER_TOLERANCE * signal.base for signal in scenario.plant_signals])


def _trial_values(set_point: SetPoint) -> list[float]:
    """Return values within the limits: first two that are near the schedule, and then the ends."""
    step = _TRIAL_STEP * set_point.base
    values = [set_point.initial - step, set_point.initial + step, set_point.low, set_point.high]
    limited = [min(max(value, set_point.low), set_point.high) for value in values]
    others = [value for value in limited if math.isfinite(value) and value != set_point.initial]
    return list(dict.fromkeys(others)) or [set_point.initial]


def _compatible_groups(set_points: Sequence[SetPoint]) -> list[list[SetPoint]]:
    """Split the set-points so that none excludes another of its group."""
    groups: list[list[SetPoint]] = []
    for new in set_points:
        for group in groups:
            if not any(new.name in old.excludes or old.name in new.excludes for old in group):
                group.append(new)
                break
        else:
            groups.append([new])
    return groups


def _commanding(values: Mapping[str, float]) -> Act:
    def command(plant: Plant) -> None:
        taken = plant.command(dict(values))
        is_sound = taken is None or (
            isinstance(taken, Mapping)
            and all(name in values and math.isfinite(taken[name]) for name in taken)
        )
        require(
            is_sound,
            "command() should return None, or finite values for some of the set-points that it "
            f"was given, not {taken!r}.",
        )

    return command


def _releasing(names: Sequence[str]) -> Act:
    return lambda plant: plant.release(list(names))
