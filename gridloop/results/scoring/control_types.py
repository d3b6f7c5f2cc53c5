"""The layout of `control` in `summary.json`. docs/reference/control-scores.md has the formulas."""

from collections.abc import Mapping
from typing import TypedDict

from gridloop.results.scoring.score_types import Score, Spread


class DeviationScores(TypedDict):
    """How far the truth was from an objective after the warm-up, in its unit and in seconds."""

    rms: Score
    """The root-mean-square deviation from the reference, over time and signals."""
    time_outside: Score
    """How long any signal was outside the band."""
    share_outside: Score
    """That time as a share of the scored time."""
    worst_excursion: Score
    """The largest distance beyond the band, or 0."""
    settling_time: Score
    """The longest time from a disturbance until all signals had settled. It is undefined if they
    had not settled by the end."""
    lowest: Score
    highest: Score


class ObjectiveScores(DeviationScores):
    """The figures of one `[objectives.NAME]`. They are undefined if the run ended early."""

    unit: str
    reference: float
    band: list[float] | None
    rate: float
    """How many times a second the truth was taken."""
    coverage: Score
    """The share of the scored time in which the truth of all signals is known."""
    median_settling_time: Score
    """The median over the disturbances. One that never settled counts as the longest."""
    disturbances: int | None
    unsettled: int | None
    """The disturbances after which the signals never settled."""
    signals: Mapping[str, DeviationScores]


class Effort(TypedDict):
    """How much the set-points that the plant took have moved after the warm-up."""

    rms: Score
    """The root-mean-square distance from `initial`, over time."""
    travel: Score
    """The sum of the sizes of all changes."""


class SetPointEffort(Effort):
    """The effort of one set-point, in its unit."""

    unit: str


class TotalEffort(Effort):
    """The effort of all set-points, each in per unit of its base. Their `rms` add as squares."""

    set_points: Mapping[str, SetPointEffort]


class ControllerFacts(TypedDict):
    """Which controller closed the loop."""

    kind: str
    estimator: str
    ideal: bool


class ControlScores(TypedDict, total=False):
    """The figures whose paths start with `control`. All but `objectives` need a closed loop."""

    objectives: Mapping[str, ObjectiveScores]
    controller: ControllerFacts
    set_points: Mapping[str, int]
    """How many set-points had each `CommandStatus`, and their `total` without `fallback`."""
    shares: Mapping[str, Score]
    """Each of those counts as a share of the total."""
    delay: Spread
    """The time from a frame until its set-points reached the plant."""
    compute: Spread
    """The time within the controller's `step`."""
    effort: TotalEffort
