"""Scores an estimator's bad-data alarms against the faults that were in its frames.

Failing cannot improve these scores. An alarm that comes late detects nothing, and a step without
a verdict is not counted among the steps that could have had a false alarm.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats
from gridloop.core.estimates import Status
from gridloop.results.scoring.statistics import share, spread
from gridloop.results.scoring.summary_types import ChannelDetection, DetectionScores
from gridloop.results.storage.aligned_tables import EstimatorRecords, Records

GAVE_VERDICT = [Status.OK, Status.PARTIAL, Status.LATE]
"""The statuses of steps in which the absence of an alarm means that the data passed the test."""

_Measurement = tuple[str, str]
"""A sensor and a signal or phasor. A phasor's two channels are right or wrong together."""


class _FaultyStep(NamedTuple):
    """What the estimator said in a step in which one given channel was faulty."""

    step: int
    detected: bool
    identified: bool


def score_detection(records: Records, estimator: EstimatorRecords) -> DetectionScores:
    """Return the rates of detection, identification and false alarms, and the delays in seconds.

        detection_rate      = faulty steps with an alarm in time / faulty steps
        identification_rate = those that also name exactly the faulty channels / faulty steps
        false_alarm_rate    = sound steps with an alarm / sound steps
        false_flag_rate     = good values that are named as suspects / good values
        informedness        = detection_rate - false_alarm_rate

    A sound step has no faulty value, and has a verdict.
    """
    steps = estimator.scored_steps
    is_faulty = np.array([len(faulty) > 0 for faulty in steps["faulty"]], dtype=bool)
    has_verdict = steps["status"].isin(GAVE_VERDICT) | steps["alarm"]
    sound_alarms = steps["alarm"][~is_faulty & has_verdict]
    faulty_steps = steps[is_faulty]
    detected = (faulty_steps["alarm"] & (faulty_steps["status"] != Status.LATE)).tolist()

    measurement_of = {
        channel.name: (channel.sensor, channel.phasor.name if channel.phasor else channel.signal)
        for channel in estimator.channels
    }
    identified = []
    by_channel: dict[str, list[_FaultyStep]] = defaultdict(list)
    for step, faulty, suspects, alarm in zip(
        faulty_steps.index, faulty_steps["faulty"], faulty_steps["suspects"], detected, strict=True
    ):
        suspected = {measurement_of[name] for name in suspects}
        wrong = {measurement_of[name] for name in faulty}
        # A step that names a good channel identifies nothing, or naming every channel would score.
        credited = suspected if alarm and suspected <= wrong else set()
        identified.append(credited == wrong)
        for channel in faulty:
            by_channel[channel].append(
                _FaultyStep(step, detected=alarm, identified=measurement_of[channel] in credited)
            )

    delays = _episode_delays(records, estimator, by_channel)
    false_flags, good_values = _count_false_flags(
        estimator, steps.index[has_verdict], measurement_of
    )
    return DetectionScores(
        faulty_steps=len(faulty_steps),
        detection_rate=share(detected),
        identification_rate=share(identified),
        sound_steps=len(sound_alarms),
        false_alarms=int(sound_alarms.sum()),
        false_alarm_rate=share(sound_alarms),
        false_flag_rate=_rate(false_flags.total(), sum(good_values.values())),
        informedness=share(detected) - share(sound_alarms),
        channel_informedness=_channel_informedness(estimator, faulty_steps, measurement_of),
        episodes=len(delays),
        episodes_detected=int(np.isfinite(delays).sum()),
        delay=spread(delays),
        channels={
            channel: ChannelDetection(
                faulty_steps=len(rows),
                detection_rate=share([row.detected for row in rows]),
                identification_rate=share([row.identified for row in rows]),
                false_flag_rate=_rate(false_flags[channel], good_values.get(channel, 0)),
            )
            for channel, rows in by_channel.items()
        },
    )


def _channel_informedness(
    estimator: EstimatorRecords,
    faulty_steps: pd.DataFrame,
    measurement_of: Mapping[str, _Measurement],
) -> float:
    """Return how much more often a faulty value is named than a good one, in the faulty steps.

        faulty values named in time / faulty values - good values named / good values

    The sound steps are left out, or naming every channel at each rare fault would score nearly 1.
    As for false flags, a channel without noise is left out unless it is named or faulty.
    """
    if faulty_steps.empty:
        return np.nan
    faulty_values = found = wrongly_named = 0
    involved: set[_Measurement] = set()
    for faulty, suspects, status in zip(
        faulty_steps["faulty"], faulty_steps["suspects"], faulty_steps["status"], strict=True
    ):
        wrong = {measurement_of[name] for name in faulty}
        suspected = {measurement_of[name] for name in suspects}
        faulty_values += len(wrong)
        found += 0 if status == Status.LATE else len(suspected & wrong)
        wrongly_named += len(suspected - wrong)
        involved |= wrong | suspected
    received: dict[_Measurement, int] = {}
    for channel in estimator.channels:
        measurement = measurement_of[channel.name]
        if measurement not in received and (channel.sigma > 0 or measurement in involved):
            received[measurement] = int(estimator.present(channel)[faulty_steps.index].sum())
    good_values = max(sum(received.values()) - faulty_values, wrongly_named)
    return found / faulty_values - _rate(wrongly_named, good_values)


def _count_false_flags(
    estimator: EstimatorRecords,
    steps_with_verdict: "pd.Index[int]",
    measurement_of: Mapping[str, _Measurement],
) -> tuple[Counter[str], dict[str, int]]:
    """Return, by channel, how often a good value was named, and how many good values there were.

    A channel without noise is an exact input. It is left out unless the estimator named it.
    """
    steps = estimator.scored_steps
    false_flags: Counter[str] = Counter()
    faulty_values: Counter[_Measurement] = Counter()
    for faulty, suspects in zip(steps["faulty"], steps["suspects"], strict=True):
        if len(faulty) or len(suspects):
            wrong = {measurement_of[name] for name in faulty}
            faulty_values.update(wrong)
            false_flags.update(name for name in suspects if measurement_of[name] not in wrong)
    good_values = {}
    for channel in estimator.channels:
        flags = false_flags[channel.name]
        if channel.sigma > 0 or flags:
            received = int(estimator.present(channel)[steps_with_verdict].sum())
            good = received - faulty_values[measurement_of[channel.name]]
            good_values[channel.name] = max(good, flags)
    return false_flags, good_values


def _rate(count: int, total: int) -> float:
    return count / total if total else np.nan


def _episode_delays(
    records: Records, estimator: EstimatorRecords, by_channel: Mapping[str, Sequence[_FaultyStep]]
) -> Floats:
    """Return each episode's detection delay in seconds, or NaN if it was not detected.

        delay = time of the first frame with an alarm - time of the episode's first sample

    An episode counts if it begins after the warm-up and one of its samples is in a frame.
    """
    faults = records.table("faults").dropna(subset="error").query("error != 0")
    delays: list[float] = []
    for channel in estimator.channels:
        if channel.name not in by_channel:
            continue
        sample_times, _ = records.sent(channel)
        starts = _episode_starts(sample_times, faults[faults["channel"] == channel.name])
        starts = starts[records.scored(starts)]
        sampled = estimator.sampled[channel.sensor]
        by_episode: dict[int, float] = {}
        for row in by_channel[channel.name]:
            episode = int(np.searchsorted(starts, sampled[row.step], side="right")) - 1
            if episode < 0:
                continue
            by_episode.setdefault(episode, np.nan)
            if row.detected and np.isnan(by_episode[episode]):
                by_episode[episode] = estimator.times[row.step] - starts[episode]
        delays += by_episode.values()
    return np.array(delays)


def _episode_starts(sample_times: Floats, faults: pd.DataFrame) -> Floats:
    """Return the time at which each sequence of consecutive faulty samples of a channel began."""
    faulty = np.isin(sample_times, faults["time"].to_numpy())
    previous_faulty = np.concatenate([[False], faulty[:-1]])
    starts: Floats = sample_times[faulty & ~previous_faulty]
    return starts
