"""Counts the steps in which an estimator says that its model is wrong."""

from collections import Counter

from gridloop.results.scoring.detection import GAVE_VERDICT
from gridloop.results.scoring.statistics import share
from gridloop.results.scoring.summary_types import ModelErrorScores
from gridloop.results.storage.aligned_tables import EstimatorRecords


def score_model_errors(estimator: EstimatorRecords) -> ModelErrorScores:
    """Return the rate of model alarms, and that of each named parameter, the most frequent first.

    The rates are shares of the steps that have a verdict.
    """
    steps = estimator.scored_steps
    judged = steps[steps["status"].isin(GAVE_VERDICT) | steps["model_alarm"]]
    named = Counter(path for paths in judged["wrong_parameters"] for path in paths)
    return ModelErrorScores(
        alarms=int(judged["model_alarm"].sum()),
        alarm_rate=share(judged["model_alarm"]),
        parameters={path: count / len(judged) for path, count in named.most_common()},
    )
