"""Controls: the situations in which a claim's criterion must fail.

A control applies the claim's own measure to other evidence. That is the runs of another experiment,
such as one without the fault, or another estimator of the same runs, such as one that is blind.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from gridloop.results.run import Run

Evidence = Mapping[str, Sequence[Run]]
"""The runs of each experiment, one for each seed."""

BLIND = "blind"
"""The name of the estimator that does not follow the measurements, in every experiment."""
ALARMIST = "alarmist"
"""The name of the estimator whose alarms are always on."""

FROZEN = "A control that repeats its first estimate, whatever is measured"
RETUNED = "The published method, with its options tuned for this scenario"
_ALARMING = "A control that raises every alarm at every step"


@dataclass(frozen=True)
class Control:
    """A change of the evidence under which a criterion must fail."""

    description: str
    experiments: Mapping[str, str] = field(default_factory=dict)
    """For each experiment of the claim, the one whose runs take its place."""
    estimators: Mapping[str, str] = field(default_factory=dict)
    """For each estimator of the claim, the one of the same run that takes its place."""

    def applied_to(self, evidence: Evidence) -> Evidence:
        """Return the evidence as the claim's measure sees it in this control."""
        return {
            label: [
                _Recast(run, self.estimators)
                for run in evidence[self.experiments.get(label, label)]
            ]
            for label in evidence
        }


def blind(*estimators: str) -> Control:
    """Return the control in which `blind` replaces these estimators, by default `paper`."""
    return Control(
        "An estimator that does not follow the measurements",
        estimators=dict.fromkeys(estimators or ["paper"], BLIND),
    )


def always_alarm(*estimators: str) -> Control:
    """Return the control in which `alarmist` replaces these estimators, by default `paper`."""
    return Control(
        "An alarm that is always on", estimators=dict.fromkeys(estimators or ["paper"], ALARMIST)
    )


def with_blind(kind: str, **options: Any) -> dict[str, Any]:
    """Return the overrides that add `blind`, which repeats the first estimate of this kind."""
    table = {"kind": "frozen", "description": FROZEN, "method": kind, "options": options}
    return {f"estimators.{BLIND}": table}


def with_alarmist(kind: str, **options: Any) -> dict[str, Any]:
    """Return the overrides that add `alarmist`, which is this kind with every alarm raised."""
    table = {"kind": "always-alarm", "description": _ALARMING, "method": kind, "options": options}
    return {f"estimators.{ALARMIST}": table}


def without_stand_ins(runs: Sequence[Run]) -> list[Run]:
    """Return the runs as a page shows them, without the estimators `blind` and `alarmist`."""
    shown = []
    for run in runs:
        scores = run.summary["estimators"]
        kept = {name: scores[name] for name in scores if name not in (BLIND, ALARMIST)}
        shown.append(Run(run.path, {**run.summary, "estimators": kept}))
    return shown


class _Recast(Run):
    """A run in which some estimators' names stand for others, where the run has those others."""

    def __init__(self, run: Run, stand_ins: Mapping[str, str]) -> None:
        scores = run.summary["estimators"]
        self._run = run
        self._stand_ins = {name: other for name, other in stand_ins.items() if other in scores}
        replaced = {name: scores[other] for name, other in self._stand_ins.items()}
        super().__init__(run.path, {**run.summary, "estimators": {**scores, **replaced}})

    def estimates(self, estimator: str) -> pd.DataFrame:
        return self._run.estimates(self._stand_ins.get(estimator, estimator))

    def sigmas(self, estimator: str) -> pd.DataFrame:
        return self._run.sigmas(self._stand_ins.get(estimator, estimator))

    def steps(self, estimator: str) -> pd.DataFrame:
        return self._run.steps(self._stand_ins.get(estimator, estimator))
