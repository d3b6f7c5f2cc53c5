"""What must hold for the claims of any reproduction."""

from gridloop.scenarios.papers import PAPERS
from gridloop.scenarios.papers.controls import ALARMIST, BLIND

STAND_INS = {"accuracy": BLIND, "detection": ALARMIST}


def assert_controlled(paper, records):
    """Assert that the controls fail, and that no useless estimator meets a criterion."""
    for claim, record in zip(PAPERS[paper].claims, records, strict=True):
        if record["verdict"] == "inconclusive":
            assert "seed" in record["reason"] or "also holds" in record["reason"], record
        if record["kind"] == "result" and record["verdict"] == "reproduced":
            assert record["control"]["failed"], record
        parts = record["control"]["parts"] if claim.controls else []
        for control, part in zip(claim.controls, parts, strict=True):
            if set(control.estimators.values()) & set(STAND_INS.values()):
                assert part["outcome"] != "holds", (claim.id, part)
