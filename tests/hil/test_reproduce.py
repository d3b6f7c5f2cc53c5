import json
from pathlib import Path

import pytest

from tests.support import cli, write

IDS = [
    "wtg.aee-raw",
    "wtg.aee",
    "wtg.iterations",
    "wtg.time",
    "wtg.gross-errors",
    "wtg.identification",
]


def verdicts():
    return {
        claim["id"]: claim["verdict"] for claim in json.loads(Path("out/claims.json").read_text())
    }


@pytest.mark.acceptance
def test_a_quick_reproduction_gives_every_claim_and_says_that_it_was_quick(open_page):
    result = cli("reproduce", "wtg", "--quick", "--out", "out", timeout=300)
    assert (
        result.returncode == 0 and "quick reproduction" in result.stdout and list(verdicts()) == IDS
    )
    for claim in json.loads(Path("out/claims.json").read_text()):
        assert all(claim[key] for key in ("published", "measured", "note", "quick"))
    assert verdicts()["wtg.gross-errors"] != "differs"  # as it does with the broken estimator
    page = open_page(Path("out/wtg.html"))
    titles = [text[:6] for text in page.locator("h3").all_inner_texts()]
    assert [titles.count(f"Fig. {number}") for number in (1, 4, 5, 6)] == [1, 1, 9, 6]
    assert all(
        text in page.inner_text("main")
        for text in ("Table III", "quick", "assume", "Improved against paper", "best baseline")
    )


@pytest.mark.acceptance
def test_breaking_the_estimator_changes_its_claims_verdict():
    write(
        "broken.py",
        """
        from gridloop.estimators.wtg.wls import TurbineWls

        class Broken(TurbineWls):
            def step(self, frame):
                estimate = super().step(frame)
                if estimate.suspects and estimate.values is not None:
                    worst = estimate.suspects[0]
                    # The correction goes the wrong way.
                    estimate.values[worst] = 2 * frame.values[worst] - estimate.values[worst]
                return estimate
        """,
    )
    result = cli(
        "reproduce",
        "wtg",
        "--quick",
        "--out",
        "out",
        "--set",
        "estimators.paper.kind=broken.py:Broken",
        timeout=300,
    )
    assert result.returncode == 1
    assert (verdicts()["wtg.gross-errors"], verdicts()["wtg.aee-raw"]) == ("differs", "reproduced")


def test_an_unknown_paper_is_bad_input():
    result = cli("reproduce", "wgt")
    assert result.returncode == 2 and "'wtg'" in result.stderr
