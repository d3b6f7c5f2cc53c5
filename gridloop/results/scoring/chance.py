"""Tests whether an estimator's alarms in one run are better than chance."""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc, ndtri

from gridloop.results.scoring.scorecard import MOST_FALSE_ALARMS
from gridloop.results.scoring.summary_types import EstimatorScores

_CHANCE = 0.01  # the level of significance
_MOSTLY = 0.5  # of the steps
_USEFUL_INFORMEDNESS = 0.6  # a detector this good is not to be warned of by chance
_LEAST_NAMING = 0.25  # of the detection rate
_FEWEST_STEPS = 5


class _Alarms(NamedTuple):
    """The alarms of one kind, in the steps with a fault of that kind and in those without."""

    noun: str
    faulty_steps: int
    detection_rate: float
    sound_steps: int
    false_alarms: int
    naming: float
    """How well it names what is wrong, from 0 for chance to 1."""


def alarms_by_chance(scores: EstimatorScores) -> str | None:
    """Return the evidence if the bad-data alarms or topology alarms are no better than chance."""
    if not scores["detects"]:
        return None
    detection = scores["detection"]
    kinds = [
        _Alarms(
            noun="bad-data alarms",
            faulty_steps=detection["faulty_steps"],
            detection_rate=detection["detection_rate"] or 0.0,
            sound_steps=detection["sound_steps"],
            false_alarms=detection["false_alarms"],
            naming=detection["channel_informedness"] or 0.0,
        )
    ]
    if topology := scores.get("topology"):
        kinds.append(
            _Alarms(
                noun="topology alarms",
                faulty_steps=topology["wrong_steps"],
                detection_rate=topology["detection_rate"] or 0.0,
                sound_steps=topology["sound_steps"],
                false_alarms=topology["false_alarms"],
                naming=topology["identification_rate"] or 0.0,
            )
        )
    for alarms in kinds:
        if _mostly_false(alarms) or _unrelated_to_faults(alarms) or _always_on(alarms):
            return f"{alarms.noun} {_evidence(alarms)}"
    return None


def _mostly_false(alarms: _Alarms) -> bool:
    if alarms.false_alarms <= _MOSTLY * alarms.sound_steps:
        return False
    return bool(bdtrc(alarms.false_alarms - 1, alarms.sound_steps, MOST_FALSE_ALARMS) < _CHANCE**2)


def _unrelated_to_faults(alarms: _Alarms) -> bool:
    """The detections fit the rate of alarms in all steps, and are too few for a useful detector."""
    if not alarms.faulty_steps or not alarms.sound_steps:
        return False
    faulty = alarms.faulty_steps
    detected = round(alarms.detection_rate * faulty)
    false_alarm_rate = alarms.false_alarms / alarms.sound_steps
    # The z-test of two proportions, one-sided.
    pooled = (detected + alarms.false_alarms) / (faulty + alarms.sound_steps)
    spread = np.sqrt(pooled * (1 - pooled) * (1 / faulty + 1 / alarms.sound_steps))
    if alarms.detection_rate - false_alarm_rate > ndtri(1 - _CHANCE) * spread:
        return False
    useful_rate = false_alarm_rate + _USEFUL_INFORMEDNESS * (1 - false_alarm_rate)
    return bool(bdtr(detected, faulty, useful_rate) < _CHANCE)


def _always_on(alarms: _Alarms) -> bool:
    """Under a permanent fault, only naming it tells a detector from an alarm that is stuck."""
    sound_and_quiet = alarms.sound_steps - alarms.false_alarms
    return (
        sound_and_quiet == 0
        and alarms.faulty_steps >= _FEWEST_STEPS
        and alarms.detection_rate > _MOSTLY
        and alarms.naming < _LEAST_NAMING * alarms.detection_rate
    )


def _evidence(alarms: _Alarms) -> str:
    detected = round(alarms.detection_rate * alarms.faulty_steps)
    when_faulty = f"{detected} of {alarms.faulty_steps} faulty steps"
    when_sound = f"{alarms.false_alarms} of {alarms.sound_steps} sound steps"
    if not detected and not alarms.false_alarms:
        return f"in {when_faulty}; if it has no test at all, declare `detects = False`"
    if not alarms.sound_steps:
        return f"in {when_faulty}, without singling out the fault; no step is sound"
    return f"in {when_faulty} and {when_sound}" if alarms.faulty_steps else f"in {when_sound}"
