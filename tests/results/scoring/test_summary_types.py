"""The summary's declared types are those of the summaries that runs really write."""

from typing import get_args, get_origin, get_type_hints, is_typeddict

import pytest

from gridloop.core.paths import flatten
from gridloop.results.report.means import main_metrics
from gridloop.results.scoring.summary_types import Summary, Verdict


def mismatches(value, declared, path="summary"):
    """Yield the path of each dictionary whose keys are not the declared ones, in their order."""
    if is_typeddict(declared):
        fields = get_type_hints(declared)
        expected = [key for key in fields if key in value or key in declared.__required_keys__]
        same_keys = set(value) == set(expected) if declared is Verdict else list(value) == expected
        if not same_keys:
            yield path
        for key in value.keys() & fields.keys():
            yield from mismatches(value[key], fields[key], f"{path}.{key}")
    elif get_origin(declared) and isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from mismatches(inner, get_args(declared)[-1], f"{path}.*")


@pytest.fixture
def grid_summary(quick):
    """A summary that has the sections for grids, a faulty channel and an expectation."""
    overrides = {
        "duration": 0.2,
        "warmup": 0,
        "faults": [{"channels": "bus.*.vm", "kind": "offset", "size": 1e-3, "at": 0.1}],
        "expect": {"paper.coverage": {"min": 0, "max": 1}},
    }
    return quick(overrides, "nordic/steady").summary


def test_a_summary_has_the_declared_keys_in_the_declared_order(grid_summary):
    scores = grid_summary["estimators"]["paper"]
    assert {"tve", "topology"} <= scores.keys()
    assert scores["detection"]["channels"]
    assert list(mismatches(grid_summary, Summary)) == []

    scores["timing"]["latency"]["p95"] = 0.0
    assert list(mismatches(grid_summary, Summary)) == ["summary.estimators.*.timing.latency"]


def test_the_main_metrics_lead_to_their_figures(grid_summary):
    scores = grid_summary["estimators"]["paper"]
    scores["topology"]["identification_rate"] = 0.5  # this run has no topology error
    scores["topology"]["informedness"] = 0.5
    figures = flatten(scores)
    metrics = main_metrics([scores])
    # A metric with a misspelt key would be left out as undefined.
    assert len(metrics) == 15 + 2 * len(scores["groups"])
    assert all(metric.of(scores) == figures[metric.path] for metric in metrics)
