"""The page of a run in which much goes wrong."""

import json
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import gridloop
from tests.results.report.test_opening import lanes_of

WILD = """
from gridloop import Estimate, Estimator

class Wild(Estimator):
    def __init__(self, model):
        self.outputs = ["bus.1.vm"]

    def step(self, frame):
        return Estimate([1e100])
"""


@pytest.fixture
def odd_run(tmp_path):
    (tmp_path / "wild.py").write_text(WILD)
    overrides = {
        "duration": 4,
        "warmup": 0,
        "record": ["bus.1.vm"],
        "estimators.__proto__": {"kind": "wls"},
        "estimators.truth": {"kind": f"{tmp_path}/wild.py:Wild"},
        "events": [
            {"at": 1 + count / 1000, "action": "load", "element": 4, "p_mw": count / 100}
            for count in range(250, 0, -1)
        ],
    }
    return gridloop.run("ieee14/scada", overrides, target="inline", out=tmp_path / "run")


def test_odd_names_huge_errors_and_a_long_journal_are_told_truly(odd_run, open_page):
    page = open_page(odd_run.report_path)
    # The truth of the five buses with a voltmeter is recorded in any case.
    assert "is not scored at 9 buses" in page.get_attribute("#diagram [title^=wls]", "title")
    assert ">1e+35" in page.inner_text("#diagram .choices")
    page.fill("#journal input", "1.249 event p_mw=2.49")
    assert page.locator("#journal tbody tr").count() == 1
    assert page.inner_text("#journal output") == "1 of 250 rows"

    page.fill("#filter", "bus.1.vm")
    page.wait_for_function("document.querySelectorAll('#signals .js-plotly-plot').length == 1")
    with page.expect_download() as download:
        page.click("#signals button:text('CSV')")
    lines = download.value.path().read_text(encoding="utf-8-sig").splitlines()
    assert "truth,pu,0,1.06" in lines
    assert "truth (estimator),pu,0,Infinity" in lines


def test_a_run_without_rows_praises_nobody(odd_run):
    for path in odd_run.path.rglob("*.parquet"):
        pq.write_table(pq.read_table(path).slice(0, 0), path)
    text = gridloop.report(odd_run.path).report_path.read_text(encoding="utf-8")
    assert 'class="sound"' not in text
    assert '"remark":"no alarm"' not in text


def test_a_page_that_cannot_be_built_does_not_cost_the_result(odd_run):
    path = odd_run.path / "journal.parquet"
    journal = pq.read_table(path)
    pq.write_table(journal.drop_columns("text").append_column("text", journal["time"]), path)
    with pytest.warns(RuntimeWarning, match="page could not be built"):
        again = gridloop.report(odd_run.path)
    assert again.summary["estimators"] == odd_run.summary["estimators"]
    assert json.loads((again.path / "summary.json").read_bytes())["status"] == "passed"
    assert "could not be built" in again.report_path.read_text(encoding="utf-8")


def test_uneven_rows_of_the_truth_do_not_break_up_the_time_outside_a_band(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "formats" / "control-1", tmp_path / "run")
    run = gridloop.report(folder)
    is_outside = ~run.truth["bus.3.v"].between(104, 108)
    entries = is_outside & ~is_outside.shift(fill_value=False)
    assert len(lanes_of(run)["voltage"]) == entries.sum()
