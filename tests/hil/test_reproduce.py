import json
from pathlib import Path

import pytest

import gridloop
from gridloop.core.paths import flatten
from gridloop.results.redrawn import stored_figures
from tests.scenarios.claim_rules import assert_controlled
from tests.support import ROOT, cli, write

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
    claims = json.loads(Path("out/claims.json").read_text())
    for claim in claims:
        assert all(claim[key] for key in ("published", "measured", "note", "quick"))
    assert_controlled("wtg", claims)
    for version in (1, 2):  # a program that reads an earlier format finds all that it knows
        (sample,) = json.loads((ROOT / f"tests/formats/claims-{version}.json").read_text())
        (claim,) = (claim for claim in claims if claim["id"] == sample["id"])
        types = {path: type(value) for path, value in flatten(claim).items()}
        assert all(types[path] is type(value) for path, value in flatten(sample).items())
    assert verdicts()["wtg.gross-errors"] != "differs"  # as it does with the broken estimator
    assert len(stored_figures(Path("out"))) == 17
    (axes,) = gridloop.plot("out", "wtg.fig-5.p").axes
    drawn = {line.get_label(): line.get_ydata() for line in axes.lines}
    first_seed = gridloop.open_run(min(Path("out/wtg/exact").iterdir()))
    estimates = first_seed.estimates("paper").set_index("time")["p"].loc[:60]
    assert drawn["published method, our run"] == pytest.approx(estimates.to_numpy(), nan_ok=True)
    assert "quick" in axes.texts[0].get_text()
    page = open_page(Path("out/wtg.html"))
    assert page.locator("h2").first.inner_text() == "What differs from the paper"
    assert page.locator("h3", has_text="redrawn from our runs").count() == 17
    titles = [text[:6] for text in page.locator("h3").all_inner_texts()]
    assert [titles.count(f"Fig. {number}") for number in (1, 4, 5, 6)] == [1, 1, 9, 6]
    assert all(
        text in page.inner_text("main")
        for text in ("Table III", "quick", "assume", "paper (our run)", "best baseline")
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
