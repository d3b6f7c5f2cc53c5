"""Scores a run's objectives and its controller: the part `control` of the summary."""

from gridloop.results.scoring.control_types import ControlScores
from gridloop.results.scoring.objectives import ObjectiveScorer
from gridloop.results.scoring.statistics import with_none_for_nan
from gridloop.results.storage.aligned_tables import Records


def score_control(records: Records) -> tuple[ControlScores, list[str]]:
    """Return the figures and their warnings. Without objectives or a controller there are none."""
    scores = ControlScores()
    warnings: list[str] = []
    objectives = {}
    for name in records.manifest.objectives:
        scorer = ObjectiveScorer(records, name)
        objectives[name] = with_none_for_nan(scorer.scores())
        warnings += scorer.warnings(objectives[name])
    if objectives:
        scores["objectives"] = objectives
    return scores, warnings
