"""Tests whether an estimator's alarms in one run are better than chance, and not often false."""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc, ndtri

from gridloop.core.arrays import Mask
from gridloop.core.estimates import Status
from gridloop.results.scoring.scorecard import MOST_FALSE_ALARMS
from gridloop.results.scoring.summary_types import EstimatorScores
from gridloop.results.storage.aligned_tables import EstimatorRecords, Records

_CHANCE = 0.01  # the level of significance
_MOSTLY = 0.5  # of the steps
_OFTEN = 0.2  # of the steps
_ALWAYS = 0.9  # of the steps
_USEFUL_INFORMEDNESS = 0.6  # a detector this good is not to be warned of by chance
_LEAST_NAMING = 0.25  # of the detection rate
_VISIBLE_SIGMAS = 3.0  # a smaller fault is hidden in the noise of one step
_FEWEST_STEPS = 5


class _Count(NamedTuple):
    """The alarms in some set of steps."""

    alarms: int
    steps: int

    @classmethod
    def at_rate(cls, rate: float | None, steps: int) -> "_Count":
        return cls(alarms=round((rate or 0.0) * steps), steps=steps)

    @property
    def rate(self) -> float:
        return self.alarms / self.steps if self.steps else 0.0

    def exceeds(self, rate: float) -> bool:
        """Return whether the alarms are above that rate, and too many for a usual test's."""
        by_chance = bdtrc(self.alarms - 1, self.steps, MOST_FALSE_ALARMS)
        return self.rate > rate and bool(by_chance < _CHANCE**2)

    def __str__(self) -> str:
        return f"{self.alarms} of {self.steps}"


class _Alarms(NamedTuple):
    """The alarms of one kind, in the steps with a fault of that kind and in those without."""

    noun: str
    faulty: _Count
    visible: _Count
    """In the faulty steps whose fault a detector can be expected to see."""
    sound: _Count
    naming: float
    """How well it names what is wrong, from 0 for chance to 1."""


class AlarmConcerns(NamedTuple):
    """The evidence for each concern about alarms, or None where there is no concern."""

    by_chance: str | None
    often_false: str | None


def alarm_concerns(
    records: Records, estimator: EstimatorRecords, scores: EstimatorScores
) -> AlarmConcerns:
    """Judge the bad-data alarms, the topology alarms and the model alarms."""
    often_false = None
    for alarms in _kinds_of_alarm(records, estimator, scores):
        if evidence := _mostly_false(alarms) or _unrelated_to_faults(alarms) or _blind(alarms):
            return AlarmConcerns(by_chance=f"{alarms.noun} {evidence}", often_false=None)
        if alarms.sound.exceeds(_OFTEN):
            often_false = f"{alarms.noun} in {alarms.sound} sound steps"
    return AlarmConcerns(by_chance=_stuck_model_alarm(estimator, scores), often_false=often_false)


def _kinds_of_alarm(
    records: Records, estimator: EstimatorRecords, scores: EstimatorScores
) -> list[_Alarms]:
    """Leave out a kind that never came, unless the estimator is known to claim a test for it."""
    kinds = []
    steps = estimator.steps
    if estimator.record.detects or steps["alarm"].any():
        detection = scores["detection"]
        in_time = (steps["alarm"] & (steps["status"] != Status.LATE)).to_numpy()
        visible = _has_visible_fault(records, estimator) & estimator.scored
        kinds.append(
            _Alarms(
                noun="bad-data alarms",
                faulty=_Count.at_rate(detection["detection_rate"], detection["faulty_steps"]),
                visible=_Count(alarms=int(in_time[visible].sum()), steps=int(visible.sum())),
                sound=_Count(alarms=detection["false_alarms"], steps=detection["sound_steps"]),
                naming=detection["channel_informedness"] or 0.0,
            )
        )
    if (topology := scores.get("topology")) and steps["topology_alarm"].any():
        wrong = _Count.at_rate(topology["detection_rate"], topology["wrong_steps"])
        kinds.append(
            _Alarms(
                noun="topology alarms",
                faulty=wrong,
                visible=wrong,
                sound=_Count(alarms=topology["false_alarms"], steps=topology["sound_steps"]),
                naming=topology["identification_rate"] or 0.0,
            )
        )
    return kinds


def _has_visible_fault(records: Records, estimator: EstimatorRecords) -> Mask:
    """Mark the steps in which a fault has moved some value by over three of its sigmas."""
    visible = np.zeros(len(estimator.times), dtype=bool)
    faulty = estimator.steps["faulty"]
    names = {name for names in faulty for name in names}
    if not names:
        return visible
    by_channel = records.table("faults").dropna(subset="error").groupby("channel", observed=True)
    for channel in (channel for channel in estimator.channels if channel.name in names):
        errors = by_channel.get_group(channel.name).groupby("time")["error"].sum()
        sampled = estimator.sampled[channel.sensor]
        times = np.where(np.isfinite(sampled), sampled, estimator.times)
        newest = errors.to_numpy()[np.searchsorted(errors.index, times, side="right") - 1]
        is_faulty = np.array([channel.name in names for names in faulty])
        visible |= is_faulty & (np.abs(newest) > _VISIBLE_SIGMAS * channel.sigma)
    return visible


def _mostly_false(alarms: _Alarms) -> str | None:
    if not alarms.sound.exceeds(_MOSTLY):
        return None
    when_faulty = f"{alarms.faulty} faulty steps and " if alarms.faulty.steps else ""
    return f"in {when_faulty}{alarms.sound} sound steps"


def _unrelated_to_faults(alarms: _Alarms) -> str | None:
    """The detections fit the rate of alarms in all steps, and are too few for a useful detector."""
    visible = alarms.visible
    sound = alarms.sound
    if not visible.steps or not sound.steps:
        return None
    # The z-test of two proportions, one-sided.
    pooled = (visible.alarms + sound.alarms) / (visible.steps + sound.steps)
    spread = np.sqrt(pooled * (1 - pooled) * (1 / visible.steps + 1 / sound.steps))
    if visible.rate - sound.rate > ndtri(1 - _CHANCE) * spread:
        return None
    useful_rate = sound.rate + _USEFUL_INFORMEDNESS * (1 - sound.rate)
    if bdtr(visible.alarms, visible.steps, useful_rate) >= _CHANCE:
        return None
    when_faulty = f"in {visible} steps with a clear fault"
    if not alarms.faulty.alarms and not sound.alarms:
        return f"{when_faulty}; if it has no test at all, declare `detects = False`"
    return f"{when_faulty} and {sound} sound steps"


def _blind(alarms: _Alarms) -> str | None:
    """Under a permanent fault, only naming it tells a detector from alarms that ignore the data."""
    sound_steps_show_nothing = not alarms.sound.steps or alarms.sound.rate >= _MOSTLY
    names_nothing = alarms.naming < _LEAST_NAMING * alarms.faulty.rate
    if not (sound_steps_show_nothing and names_nothing and alarms.faulty.exceeds(_OFTEN)):
        return None
    when_sound = f"also in {alarms.sound} sound steps" if alarms.sound.steps else "no step is sound"
    return f"in {alarms.faulty} faulty steps, without singling out the fault; {when_sound}"


def _stuck_model_alarm(estimator: EstimatorRecords, scores: EstimatorScores) -> str | None:
    """A wrong model is permanent too, so only a name or a quiet start shows a real test."""
    alarms = estimator.steps["model_alarm"]
    if len(alarms) < _FEWEST_STEPS or scores["model_errors"]["parameters"]:
        return None
    if not alarms.iloc[0] or alarms.mean() < _ALWAYS:
        return None
    return f"model alarms in {alarms.sum()} of {len(alarms)} steps, without naming a parameter"
