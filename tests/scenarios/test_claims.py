"""Every claim declares what a referee needs. The reproductions themselves are acceptance tests."""

import pytest

import gridloop
from gridloop.scenarios.papers import PAPERS
from tests.scenarios.claim_rules import STAND_INS

TESTED = [
    claim
    for paper in PAPERS.values()
    for claim in paper.claims
    if claim.kind == "result" and claim.recorded != "not comparable"
]


@pytest.mark.parametrize("claim", TESTED, ids=lambda claim: claim.id)
def test_a_result_has_its_controls_and_names_its_assumptions(claim):
    assert claim.controls and claim.sensitive_to
    stand_ins = {name for control in claim.controls for name in control.estimators.values()}
    assert {STAND_INS[subject] for subject in claim.about} <= stand_ins


@pytest.mark.parametrize("paper", PAPERS)
def test_the_field_scenario_offers_the_published_method_tuned(paper):
    estimators = gridloop.load(f"{paper}/field").estimators
    assert estimators["tuned"].kind == estimators["paper"].kind
    assert estimators["tuned"].options != estimators["paper"].options
