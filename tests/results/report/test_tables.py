"""The estimators' colours, and the order, sorting and filtering of long tables."""

import copy
import itertools

import pytest

import gridloop
from gridloop.results.report import score_tables
from gridloop.results.report.estimator_colours import colours_of
from gridloop.results.report.estimator_labels import labels_of_summaries
from gridloop.results.report.formatting import ratio
from gridloop.results.report.run_page import run_page
from gridloop.results.storage.aligned_tables import Records
from gridloop.results.storage.manifest import Manifest
from gridloop.scenarios.files import bundled, read_document

COUNT = 450


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    overrides = {"duration": 3, "warmup": 0, "estimators.mine": {"kind": "passthrough"}}
    folder = tmp_path_factory.mktemp("tables") / "run"
    return gridloop.run("wtg/noise", overrides, target="inline", report=False, out=folder)


@pytest.fixture
def large(run):
    """A summary with many signals, whose errors all look alike when they are rounded."""
    summary = copy.deepcopy(run.summary)
    names = [f"bus.{index}" for index in range(COUNT)]
    summary["units"] |= dict.fromkeys([*names, "<b>watts"], "")
    summary["bases"] = {"<b>watts": 1e6}
    scores = summary["estimators"]
    scores["paper"]["rmse"] = {name: 1 + 1e-9 * index for index, name in enumerate(names)}
    scores["paper"]["rmse"] |= {"<b>watts": 5e3, "bus.7": None}
    scores["mine"]["rmse"] = {"bus.3": 0.1, "bus.200": 0.2}
    scores["improved"]["rmse"] = {"bus.300": 2.0}
    for each in scores.values():
        each["crps"] = {}
    return summary


def test_colours_depend_on_neither_order_nor_company():
    for scenario in bundled():
        names = [*read_document(scenario).table["estimators"], "mine"]
        assert colours_of(names) == {name: colours_of([name])[name] for name in names}
    for names in itertools.permutations(["wls", "periodic", "a", "b"]):
        assert colours_of(names) == colours_of(sorted(names))
    crowd = ["wls", "periodic", *map(str, range(60))]
    assert len(set(colours_of(crowd).values())) == len(crowd)


def test_a_figure_has_the_colours_of_the_page(run):
    figure = run.plot("p", estimators=["improved", "mine"])
    drawn = {line.get_label(): line.get_color() for line in figure.axes[0].lines}
    for label in labels_of_summaries([run.summary]):
        assert drawn.get(label["name"]) == (None if label["name"] == "paper" else label["colour"])


def test_a_summary_of_an_earlier_version_gets_the_labels_of_its_kinds(run):
    summary = copy.deepcopy(run.summary)
    del summary["descriptions"], summary["own"]
    summary["estimators"]["improved"]["kind"] = "code/improved/mine.py:Mine"
    labels = labels_of_summaries([summary])
    assert [label["name"] for label in labels] == ["improved", "paper", "mine"]
    assert labels[2]["description"].startswith("Returns the measurements unchanged")


def test_a_small_ratio_keeps_two_digits():
    values = (0, 3.14e-7, 0.00123, 0.05, 0.5, 12.345)
    assert list(map(ratio, values)) == ["0", "3.14e-07", "0.0012", "0.050", "0.50", "12.35"]


def test_a_shortened_table_keeps_the_worst_rows_in_per_unit(large):
    table = score_tables.errors(large["estimators"], large["units"], "rmse", large["bases"])
    assert [label for label, _ in table.shortened(4).rows] == [
        "bus.7",
        "bus.300",
        "bus.449",
        "(the 3 worst; 448 more in the report)",
        "Coverage",
    ]


def test_a_long_table_sorts_filters_and_hides(run, large, open_page, tmp_path):
    path = tmp_path / "report.html"
    records = Records(run.path, Manifest.read(run.path))
    path.write_text(run_page(records, large), encoding="utf-8")
    page = open_page(path)
    table = page.locator("#accuracy .long-table").first

    def names():
        return table.locator("tbody th").all_text_contents()

    def sort_by(heading):
        table.get_by_role("button", name=heading).click()
        return names()

    assert table.locator("thead th").all_text_contents()[2:] == ["mine", "paper", "improved"]
    assert len(names()) == 100
    assert names()[:3] == ["bus.7", "bus.300", "bus.449"]
    assert sort_by("paper")[:4] == ["bus.7", "<b>watts", "bus.449", "bus.448"]
    assert sort_by("paper")[:2] == ["bus.0", "bus.1"]
    assert sort_by("paper")[:2] == ["bus.7", "bus.300"]
    assert sort_by("mine")[:2] == ["bus.200", "bus.3"]
    assert sort_by("mine")[:2] == ["bus.3", "bus.200"]
    assert sort_by("RMSE")[9:13] == ["bus.8", "bus.9", "bus.10", "bus.11"]

    page.locator("[data-toggle-estimator=paper]").first.click()
    table.locator(".scroll").evaluate("(box) => { box.scrollTop = box.scrollHeight; }")
    table.locator("tbody tr").nth(199).wait_for()
    assert page.locator("[data-estimator=paper]:visible").count() == 0
    assert table.locator("tbody tr").nth(199).locator("td:visible").count() == 3
    page.locator("[data-toggle-estimator=paper]").first.click()
    assert table.locator("tbody tr").nth(199).locator("td:visible").count() == 4

    table.locator("input").fill("BUS*44 9")
    assert names() == ["bus.449"]
    assert table.locator("output").text_content() == "1 of 451 rows, by name"
    assert table.locator("tr").last.locator("th").text_content() == "Coverage"
    page.set_viewport_size({"width": 390, "height": 800})
    assert table.bounding_box()["width"] < 390
