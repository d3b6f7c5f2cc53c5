"""Scores a run's objectives and its controller: the part `control` of the summary."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from gridloop.results.scoring.commands import CommandScorer
from gridloop.results.scoring.control_types import ControlScores
from gridloop.results.scoring.objectives import ObjectiveScorer
from gridloop.results.scoring.statistics import with_none_for_nan
from gridloop.results.storage.aligned_tables import Records
from gridloop.results.storage.manifest import Manifest


@dataclass
class ControlOutcome:
    """The figures of the control, and what they mean for the run. All may be empty."""

    scores: ControlScores = field(default_factory=ControlScores)
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    """The reasons for which the run has the status `failed`."""
    losses: list[str] = field(default_factory=list)
    """The reasons for which it has the status `aborted`."""


def score_control(records: Records) -> ControlOutcome:
    """Score the objectives and the set-points, as far as the run has any."""
    manifest = records.manifest
    outcome = ControlOutcome()
    objectives = {}
    for name in manifest.objectives:
        scorer = ObjectiveScorer(records, name)
        objectives[name] = with_none_for_nan(scorer.scores())
        outcome.warnings += scorer.warnings(objectives[name])
    if objectives:
        outcome.scores["objectives"] = objectives
    if not manifest.control:
        return outcome
    commands = CommandScorer(records, manifest.control)
    outcome.scores.update(with_none_for_nan(commands.scores()))
    outcome.warnings += [*_slow_objectives(manifest), *commands.faults(), *commands.warnings()]
    if manifest.replay:  # its status depends only on the estimator that is replayed
        outcome.warnings.append(_replay_warning(manifest))
        return outcome
    outcome.failures += commands.idleness()
    if manifest.strict:
        outcome.failures += commands.faults()
    if manifest.control.lost:
        outcome.losses.append(f"The controller {manifest.control.lost}")
    return outcome


def _replay_warning(manifest: Manifest) -> str:
    control = manifest.control
    assert control is not None
    source = "the truth" if control.ideal else f"the estimates of '{control.estimator}'"
    replayed = ", ".join(f"'{name}'" for name in filter(manifest.was_replayed, manifest.estimators))
    return (
        f"The control's figures are those of the run that was replayed, whose controller got "
        f"{source}. The estimates of {replayed} did not act on the plant."
    )


def _slow_objectives(manifest: Manifest) -> Iterator[str]:
    assert manifest.control is not None
    frame_rate = manifest.estimators[manifest.control.estimator].timing.rate
    for name, objective in manifest.objectives.items():
        if objective.rate < frame_rate:
            yield (
                f"The objective '{name}' takes the truth {objective.rate:g} times a second, and "
                f"the controller acts {frame_rate:g} times, so an oscillation may go unseen. "
                f"Raise objectives.{name}.rate."
            )
