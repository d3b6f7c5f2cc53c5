"""Scores an estimator's topology alarms against the branches whose status was reported wrongly."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gridloop.core.arrays import Floats, Mask
from gridloop.core.estimates import Status
from gridloop.core.signals import Channel
from gridloop.results.scoring.detection import GAVE_VERDICT
from gridloop.results.scoring.statistics import share, spread
from gridloop.results.scoring.summary_types import TopologyScores
from gridloop.results.storage.aligned_tables import EstimatorRecords, Records

CLOSED_ABOVE = 0.5  # a status is 1 for a closed branch and 0 for an open one


def score_topology(records: Records, estimator: EstimatorRecords) -> TopologyScores | None:
    """Return the rates and the delays in seconds, or None for a plant without breakers.

        detection_rate      = wrong steps with a topology alarm in time / wrong steps
        identification_rate = those that also name exactly the wrong branches / wrong steps
        false_alarm_rate    = sound steps with a topology alarm / sound steps
        informedness        = detection_rate - false_alarm_rate

    A step is wrong if a branch's true status is not the newest one that the estimator received.
    A sound step is not wrong, and has a verdict.
    """
    if not any(signal.role == "status" for signal in records.manifest.signals):
        return None
    steps = estimator.steps
    scored = estimator.scored
    misreported = misreported_branches(records, estimator)
    is_wrong = np.array([bool(branches) for branches in misreported], dtype=bool)
    alarm = steps["topology_alarm"].to_numpy(dtype=bool)
    detected = alarm & (steps["status"] != Status.LATE).to_numpy()
    names_match = [
        set(named) == branches
        for named, branches in zip(steps["wrong_branches"], misreported, strict=True)
    ]
    identified = detected & np.array(names_match, dtype=bool)
    has_verdict = steps["status"].isin(GAVE_VERDICT).to_numpy() | alarm
    wrong = scored & is_wrong
    sound = scored & ~is_wrong & has_verdict

    episodes = [span for span in _constant_spans(misreported) if wrong[span.start]]
    detection_delays = _delays(estimator.times, episodes, detected)
    identification_delays = _delays(estimator.times, episodes, identified)
    return TopologyScores(
        wrong_steps=int(wrong.sum()),
        detection_rate=share(detected[wrong]),
        identification_rate=share(identified[wrong]),
        sound_steps=int(sound.sum()),
        false_alarms=int(alarm[sound].sum()),
        false_alarm_rate=share(alarm[sound]),
        informedness=share(detected[wrong]) - share(alarm[sound]),
        episodes=len(episodes),
        episodes_detected=len(detection_delays),
        episodes_identified=len(identification_delays),
        delay=spread(detection_delays),
        identification_delay=spread(identification_delays),
    )


def _constant_spans(branches: Sequence[set[str]]) -> list[slice]:
    """Split the steps wherever the set of branches changes."""
    steps = len(branches)
    changes = [step for step in range(steps) if step == 0 or branches[step] != branches[step - 1]]
    return [slice(start, stop) for start, stop in pairwise([*changes, steps])]


def _delays(times: Floats, episodes: Sequence[slice], found: Mask) -> Floats:
    """Return the time from each episode's first step to its first `found` step, if it has one."""
    delays = []
    for episode in episodes:
        if found[episode].any():
            first_found = episode.start + found[episode].argmax()
            delays.append(times[first_found] - times[episode.start])
    return np.array(delays)


def misreported_branches(records: Records, estimator: EstimatorRecords) -> list[set[str]]:
    """Return, for each step, the branches whose true status is not the reported one."""
    misreported: list[set[str]] = [set() for _ in estimator.times]
    if not misreported:
        return misreported
    truth_rows = np.searchsorted(records.truth.times, estimator.times)
    breakers = defaultdict(list)
    for channel in estimator.channels:
        if channel.role == "breaker":
            breakers[channel.element].append(channel)
    for signal in records.manifest.signals:
        if signal.role == "status":
            truth = records.truth[signal.name]
            reported = _reported_status(estimator, breakers[signal.element], initial=truth[0])
            differs = (reported > CLOSED_ABOVE) != (truth[truth_rows] > CLOSED_ABOVE)
            for step in np.flatnonzero(differs):
                misreported[step].add(str(signal.element))
    return misreported


def _reported_status(
    estimator: EstimatorRecords, channels: Sequence[Channel], initial: float
) -> Floats:
    """Return, for each step, the newest status of a branch that any of its channels delivered."""
    status = np.full(len(estimator.times), initial)
    status_time = np.full(len(estimator.times), -np.inf)
    for channel in channels:
        received = estimator.received(channel, scored_only=False)
        sampled = estimator.sampled[channel.sensor]
        has_value = np.isin(sampled, received.times)
        newest_time = np.maximum.accumulate(np.where(has_value, sampled, -np.inf))
        newer = np.isfinite(newest_time) & (newest_time >= status_time)
        status[newer] = received.values[np.searchsorted(received.times, newest_time[newer])]
        status_time[newer] = newest_time[newer]
    return status
