"""The tables `[objectives.NAME]`, which say where some of the plant's signals should be."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Self

from pydantic import Field, model_validator

from gridloop.core import limits
from gridloop.core.errors import OptionError
from gridloop.core.options import (
    Names,
    OneOrMany,
    Options,
    Positive,
    Rate,
    Seconds,
    validate,
    within,
)
from gridloop.core.signals import Signal, select
from gridloop.plants.base import Plant
from gridloop.results.storage.manifest import ObjectiveRecord
from gridloop.scenarios.schema import ScenarioFile
from gridloop.scenarios.tables import enabled_tables, require_plain_name

_LEAST_INSTANTS = 2000  # that the default rate gives in the scored time
_MOST_INSTANTS = 10_000_000  # scoring holds a few arrays of this length


class Objective(Options):
    """Where some of the plant's signals should be. It is scored in an open loop too."""

    signals: Annotated[Names, Field(min_length=1)]
    """Names or patterns. The signals must have one unit, which is that of the other keys."""
    reference: float | None = None
    """The value that they should have. By default it is the middle of `band`."""
    band: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    """The lowest and the highest value that they may have."""
    tolerance: Positive | None = None
    """They have settled when they stay this close to `reference`. By default, when they stay in
    `band`."""
    dwell: Seconds | None = None
    """How long they must have stayed there before the next disturbance or the end, to count as
    settled. By default it is a tenth of the time since the last disturbance."""
    disturbances: Annotated[list[Seconds], OneOrMany] | None = None
    """The times from which settling is counted, besides the start. By default they are those of
    the events, and of all that the plant notes in the journal."""
    rate: Rate | None = None
    """How many times a second the truth is taken. By default it is a round number that gives 2000
    to 5000 instants, and for a recording at least two for each row."""

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        if self.band is None:
            if self.reference is None:
                raise OptionError((), "give `reference`, `band` or both")
            return self
        low, high = self.band
        if low >= high:
            raise OptionError(
                ("band",), f"should be [low, high], but {low:g} is not below {high:g}"
            )
        if self.reference is not None and not low <= self.reference <= high:
            raise OptionError(
                ("band",),
                f"[{low:g}, {high:g}] does not hold the reference {self.reference:g}. "
                "Give the limits themselves, not their distances from the reference.",
            )
        return self


def objectives_of(file: ScenarioFile, plant: Plant) -> dict[str, ObjectiveRecord]:
    """Return each enabled objective by its name, with its defaults filled in."""
    objectives = {}
    for name, table in enabled_tables("objectives", file.objectives):
        require_plain_name("objectives", name)
        with within("objectives", name):
            objectives[name] = _resolved(validate(Objective, table), file, plant)
    return objectives


def signals_of(objectives: Mapping[str, ObjectiveRecord]) -> list[str]:
    """Return the signals whose truth the objectives need."""
    return [name for objective in objectives.values() for name in objective.signals]


def _resolved(objective: Objective, file: ScenarioFile, plant: Plant) -> ObjectiveRecord:
    by_name = {signal.name: signal for signal in plant.signals}
    with within("signals"):
        names = select(objective.signals, list(by_name), "signal")
        _require_one_unit([by_name[name] for name in names])
    band = objective.band
    reference = objective.reference
    if reference is None:
        assert band is not None
        reference = band[0] / 2 + band[1] / 2
    if band and by_name[names[0]].angle and max(abs(end - reference) for end in band) > math.pi:
        raise OptionError(("band",), "angles are in radians, and within pi of the reference")
    for time in objective.disturbances or ():
        if time >= file.duration:
            problem = f"{time:g} s is not before the end of the run, at {file.duration:g} s"
            raise OptionError(("disturbances",), problem)
    scored_time = file.duration - file.warmup
    rate = objective.rate or _default_rate(scored_time, plant)
    if rate * scored_time > _MOST_INSTANTS:
        problem = f"that makes {rate * scored_time:.3g} instants, and the limit is"
        raise OptionError(("rate",), f"{problem} {_MOST_INSTANTS:.0e}")
    filled_in = {"signals": names, "reference": reference, "rate": rate}
    return ObjectiveRecord.model_validate(objective.model_dump() | filled_in)


def _require_one_unit(signals: Sequence[Signal]) -> None:
    first = signals[0]
    for other in signals:
        if (other.unit, other.angle) != (first.unit, first.angle):
            raise OptionError(
                (),
                f"{first.name} is in '{first.unit}' and {other.name} in '{other.unit}', so they "
                "cannot share a reference or a band. Give each quantity an objective of its own.",
            )


def _default_rate(scored_time: float, plant: Plant) -> float:
    """Return a rate that follows from no sensor or estimator, so that none can change a score."""
    least = _LEAST_INSTANTS / scored_time
    exponent = math.floor(math.log10(least))
    round_rates = (float(f"{digit}e{exponent}") for digit in (1, 2, 5, 10))
    rate = next(rate for rate in round_rates if rate >= least)
    if plant.rows():
        # An even multiple of the rows' rate gives each row the same weight.
        twice = 2 * plant.defaults().sensors.get("rate", rate)
        rate = twice * math.ceil(least / twice)
    return min(rate, limits.RATE)
