"""The docs' examples run, their links lead somewhere, and their lists are complete."""

import re
import tomllib
from importlib import import_module

import pytest

import gridloop
from benchmarks.results import HEADER, Result
from tests.plants.fmu.coil import coil
from tests.support import ROOT, write
from tools.docs_site.pages import API_OVERVIEW, OUTSIDE_PAGES, PUBLIC_PACKAGES

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]


def blocks(language):
    """Return the text of each code block in that language, by an id such as `grids.md-0`."""
    fence = re.compile(rf"^```{language}\n(.*?)^```", re.MULTILINE | re.DOTALL)
    return {
        f"{page.name}-{index}": text
        for page in PAGES
        for index, text in enumerate(fence.findall(page.read_text()))
    }


TOML_BLOCKS = blocks("toml")
PYTHON_BLOCKS = blocks("python")


def example_estimator(class_name):
    """Write the example that defines this class to a file, and return its `kind`."""
    (text,) = [text for text in PYTHON_BLOCKS.values() if f"class {class_name}(" in text]
    write("example.py", text)
    return f"example.py:{class_name}"


@pytest.mark.parametrize("block", TOML_BLOCKS)
def test_toml_examples_load(block):
    # The files that the examples name.
    write(
        "scada.csv", "Date_time,Ws_avg\n2017-06-06T00:10:00+02:00,8\n2017-06-09T00:00:00+02:00,9\n"
    )
    write("smoother.py", (ROOT / "examples/smoother.py").read_text())
    write("my_control.py", "")
    for name in ("weights.npy", "my.c", "matrix.c", "wrapper.c", "observer_ert_rtw/observer.c"):
        write(name, "")

    text = TOML_BLOCKS[block]
    if "coil.fmu" in text:
        coil()
    is_complete = "extends" in text or "[plant]\nkind" in text
    if not is_complete:
        text = f'extends = "wtg/noise"\n{text}'
    assert gridloop.load(write("example.toml", text)).estimators


@pytest.mark.parametrize("block", PYTHON_BLOCKS)
def test_python_examples_run(block):
    names = {}
    exec(PYTHON_BLOCKS[block], names)
    assert len(names) > 2


@pytest.mark.parametrize(
    ("name", "duration", "signal"), [("wtg/noise", 60, "p"), ("nordic/steady", 0.2, "bus.1011.va")]
)
def test_the_gauss_newton_example_beats_the_meters_where_the_page_says_so(name, duration, signal):
    kind = example_estimator("GaussNewton")
    overrides = {"duration": duration, "warmup": 0, "estimators.mine.kind": kind}
    run = gridloop.run(name, overrides, target="inline", report=False)
    assert run.figure(f"mine.rmse_ratio.{signal}") < 0.95


def test_the_controller_example_brings_the_battery_into_its_band():
    write("my_control.py", PYTHON_BLOCKS["closed-loop.md-0"])
    write("my.toml", TOML_BLOCKS["closed-loop.md-0"])
    others = {f"estimators.{name}.enabled": False for name in ("paper", "isolated", "wls")}
    run = gridloop.run("my.toml", others, target="inline", report=False)
    soc = run.truth["bess.alpha.soc"]
    assert not 0.74 < soc.iloc[0] < 0.76 and 0.74 < soc.iloc[-1] < 0.76


def test_the_subclass_example_survives_a_reading_that_defeats_its_base(quick):
    fault = {"channels": "p", "kind": "offset", "size": 100, "at": [20]}
    mine = {"kind": example_estimator("RangeChecked"), "limit": 20}
    run = quick({"estimators.mine": mine, "faults": [fault]})
    assert run.figure("mine.coverage") == 1
    assert run.figure("paper.coverage") < 1


def test_the_example_estimator_passes():
    assert gridloop.run(ROOT / "examples/smoother.toml", target="inline", report=False).passed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("package", PUBLIC_PACKAGES)
def test_the_api_overview_lists_exactly_the_exported_names(package):
    overview = (ROOT / API_OVERVIEW).read_text()
    section = overview.split(f"\n## {package}\n")[1].split("\n## ")[0]
    first_column = re.findall(r"^\|(.*?)\|", section, re.MULTILINE)
    listed = re.findall(r"`(\w+)`", " ".join(first_column))
    assert sorted(listed) == sorted(import_module(package).__all__)


def test_the_navigation_lists_exactly_the_pages():
    """The site generator checks neither for a missing page nor for one that is left out."""
    navigation = tomllib.loads((ROOT / "zensical.toml").read_text())["project"]["nav"]
    listed = re.findall(r"'([^']+\.md)'", repr(navigation))
    written = [page.relative_to(DOCS).as_posix() for page in DOCS.rglob("*.md")]
    generated = [f"reference/api/{package}.md" for package in PUBLIC_PACKAGES]
    assert sorted(listed) == sorted([*written, *generated, *OUTSIDE_PAGES.values()])


def test_the_benchmarks_print_their_table_in_the_form_of_the_page():
    printed = [
        HEADER,
        Result("Lockstep round trip", ours=250.6e-6, theirs=693.4e-6, peer="HELICS").row(),
        Result("gridloop --help", ours=0.0952, most=0.3).row(),
    ]
    page = (DOCS / "reference/benchmarks.md").read_text()

    def without_numbers(text):
        return re.sub(r"[\d.]+", "0", text)

    for text in printed:
        assert f"\n{without_numbers(text)}\n" in without_numbers(page)


def test_the_citation_names_the_present_version():
    assert f"\nversion: {gridloop.__version__}\n" in (ROOT / "CITATION.cff").read_text()
