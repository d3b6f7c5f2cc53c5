"""Decides which of a run's estimators a replay means, and whose frames a new estimator gets."""

from pathlib import PurePath
from typing import Any

import numpy as np

from gridloop.c.build import is_c_kind
from gridloop.core.arguments import argument
from gridloop.core.arrays import Mask
from gridloop.core.errors import InputError, listing
from gridloop.core.registry import ESTIMATORS
from gridloop.hil.replay.recorded import RecordedRun
from gridloop.scenarios.schema import EXTERNAL
from gridloop.scenarios.values import kind_text, registered_kind


def method_of(kind: Any) -> str:
    """Return an installed kind, or the name of the class or the C file that a kind stands for."""
    if isinstance(kind, type):
        kind = registered_kind(ESTIMATORS, kind) or kind
    text = str(kind_text(kind))
    return PurePath(text).name if is_c_kind(text) else text.rpartition(":")[2]


def own_estimator(recorded: RecordedRun, kind: Any, frames_of: str | None) -> str | None:
    """Return the run's estimator that is to be replayed, or None if a new one is given."""
    manifest = recorded.manifest
    if kind is not None:
        if not isinstance(kind, str) or kind not in manifest.estimators:
            return None
        recorded.in_the_loop(kind)  # which raises for a device
        return kind
    if frames_of is not None:
        return frames_of
    if manifest.replay:
        return manifest.replay["estimator"]
    names = _with_frames(recorded)
    if len(names) > 1:
        raise InputError(
            f"this run has the estimators {listing(names)}. Say which to replay with "
            f"{argument('frames_of')}, or give the kind of another one."
        )
    return names[0]


def default_frames(recorded: RecordedRun, kind: Any) -> str:
    """Return whose frames a new estimator gets, or raise `InputError` if that is an open question.

    One of the same kind comes first, and then the user's own. Of those that remain, which must
    have been set up alike, it is the one that missed the fewest steps.
    """
    manifest = recorded.manifest
    records = manifest.estimators
    names = _with_frames(recorded)
    if manifest.replay:
        source = manifest.replay["frames_of"]
        names = [name for name in names if recorded.in_the_loop(name) == source]
    same_kind = [name for name in names if method_of(records[name].kind) == method_of(kind)]
    own = [name for name in names if ":" in records[name].kind or is_c_kind(records[name].kind)]
    users = [name for name in own if not records[name].lost]
    preferred = same_kind or users or names
    if any(_setup(recorded, name) != _setup(recorded, preferred[0]) for name in preferred):
        choices = [
            f"'{name}' ({listing(records[name].sensors)} at {records[name].timing.rate:g} frames/s)"
            for name in names
        ]
        raise InputError(
            "the run's estimators differ in their sensors or their timing. Say whose frames to "
            f"replay with {argument('frames_of')}: {', '.join(choices)}."
        )
    return min(preferred, key=lambda name: _missed_steps(recorded, name).sum())


def with_other_frames(recorded: RecordedRun, chosen: str) -> list[str]:
    """Return the estimators that were set up differently from this one, or missed other steps."""
    missed = _missed_steps(recorded, chosen)
    return [
        name
        for name in _with_frames(recorded)
        if _setup(recorded, name) != _setup(recorded, chosen)
        or not np.array_equal(_missed_steps(recorded, name), missed)
    ]


def _with_frames(recorded: RecordedRun) -> list[str]:
    records = recorded.manifest.estimators
    names = [name for name, record in records.items() if record.target != EXTERNAL]
    return names or [recorded.in_the_loop(next(iter(records)))]  # which raises for a device


def _setup(recorded: RecordedRun, name: str) -> tuple[object, ...]:
    """Return all that the scenario says about an estimator's frames, and when they are due."""
    timing = recorded.manifest.estimators[name].timing
    deadline = timing.deadline if recorded.manifest.clock == "realtime" else None
    return recorded.model_description(name), timing.rate, timing.wait, timing.hold, deadline


def _missed_steps(recorded: RecordedRun, name: str) -> Mask:
    latency = recorded.latencies(name)
    if recorded.manifest.clock == "lockstep":
        return np.isnan(latency)
    return ~(latency <= recorded.manifest.estimators[name].timing.deadline)
