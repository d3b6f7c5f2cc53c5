"""The network diagram of a run's page, checked against the run's tables."""

import base64
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pyarrow.parquet as pq
import pytest

import gridloop
from gridloop.results.report.diagram import diagram_data
from gridloop.results.report.diagram_instants import ErrorCourse, chosen_instants, opening_of
from gridloop.results.report.happenings import Happening
from gridloop.results.storage.aligned_tables import Records
from gridloop.results.storage.manifest import Manifest

BUSES = [str(number) for number in range(1, 15)]
SCRIPTED = """
import numpy as np
from gridloop import Estimate, Estimator

class Scripted(Estimator):
    def __init__(self, model):
        self.outputs = [f"bus.{bus}.vm" for bus in range(1, 14)]

    def step(self, frame):
        if frame.time == 8:
            return Estimate(status="not_converged")
        values = np.full(13, 1 + frame.time / 200)
        if frame.time == 7:
            return Estimate(values, suspects=["bus.6.vm"], wrong_branches=["4-5"])
        return Estimate(values)
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("diagram")
    (folder / "own.py").write_text(SCRIPTED)
    overrides = {
        "duration": 12,
        "estimators.own.kind": f"{folder / 'own.py'}:Scripted",
        "events": [
            {"at": 3, "action": "trip", "element": "2-4", "report": "never"},
            {"at": 9, "action": "trip", "element": "9-14"},
            {"at": 9, "action": "trip", "element": "13-14"},
        ],
        "faults": [{"channels": "bus.3.vm", "kind": "offset", "size": 0.2, "start": 6, "end": 8}],
    }
    return gridloop.run("ieee14/scada", overrides, out=folder / "run", target="inline")


def marked(page, kind):
    places = "all => all.map((one) => one.dataset.at.split(' ')[1])"
    return sorted(page.eval_on_selector_all(f"#diagram [data-mark={kind}]", places))


def symbol(bus):
    return f"#diagram :is([data-mark=bus], [data-mark=metered])[data-at='Bus {bus}']"


def centre(page, selector):
    box = page.locator(selector).bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def slide_to(page, time):
    page.press("#diagram input", "Home")
    for _ in range(time):
        page.keyboard.press("ArrowRight")
    assert page.inner_text("#diagram output") == f"{time} s"


def assert_colours_follow_legend(page, values, scale):
    """Read the values off the legend's bar as a reader would, and compare the buses' colours."""
    stops = page.eval_on_selector_all(
        "#diagram stop", "all => all.map((stop) => stop.getAttribute('stop-color'))"
    )
    ramp = np.array([list(bytes.fromhex(stop[1:])) for stop in stops])
    labels = page.locator("#diagram text[text-anchor=middle]").all_text_contents()
    low, high = (scale(float(label.lstrip("≤≥"))) for label in (labels[0], labels[-1]))
    for bus, value in values.items():
        expected = [np.interp(scale(value), np.linspace(low, high, len(ramp)), c) for c in ramp.T]
        fill = page.get_attribute(symbol(bus), "fill")
        assert list(map(int, re.findall(r"\d+", fill))) == pytest.approx(expected, abs=1)
    return labels


def test_the_diagram_in_a_browser(run, open_page):
    page = open_page(run.report_path)
    assert_it_shows_what_the_tables_hold(run, page)
    assert_it_answers_the_reader_and_the_page(run, page)


def assert_it_shows_what_the_tables_hold(run, page):
    truth = run.truth.set_index("time")
    opening = float(page.inner_text("#diagram output").split()[0])
    assert opening > 3 and "trips" in page.locator("[data-callout=active]").first.text_content()

    # The user's own estimator is shown first. Its step at 8 s failed, so that of 7 s is held.
    slide_to(page, 8)
    held = {bus: abs(1.035 - truth.loc[8, f"bus.{bus}.vm"]) for bus in BUSES[:13]}
    labels = assert_colours_follow_legend(page, held, np.log10)
    assert marked(page, "unknown") == ["14"] and marked(page, "fault") == []
    assert "not_converged" in page.inner_text("#diagram .verdict")
    page.keyboard.press("ArrowLeft")
    assert marked(page, "suspect") == ["6"] and marked(page, "named") == ["4-5"]
    assert marked(page, "fault") == ["3"] and marked(page, "wronglyClosed") == ["2-4"]
    assert marked(page, "bus") == ["7"]  # the only one without a meter

    page.click("#diagram .choices button:has-text('wls')")
    errors = (run.estimates("wls").set_index("time") - truth).loc[7]
    sizes = {bus: abs(errors[f"bus.{bus}.vm"]) for bus in BUSES}
    assert assert_colours_follow_legend(page, sizes, np.log10) == labels
    assert marked(page, "named") == list(run.steps("wls")["wrong_branches"][7])
    page.mouse.move(*centre(page, symbol("5")))
    tip = page.inner_text("#diagram .tip")
    shown = re.search(r"wls: error (\S+) pu, (\S+)°", tip).groups()
    exact = [errors["bus.5.vm"], np.degrees(errors["bus.5.va"])]
    assert list(map(float, shown)) == pytest.approx(exact, rel=0.006)

    page.select_option("#diagram select", "voltage")
    page.evaluate("page.emit('time', 9)")  # an event's instant leads to the step that shows it
    voltages = {bus: truth.loc[10, f"bus.{bus}.vm"] for bus in BUSES[:13]}
    assert_colours_follow_legend(page, voltages, float)
    assert marked(page, "dead") == ["14"] and marked(page, "open") == ["13-14", "9-14"]
    entries = page.locator("#diagram [data-entry]").all_text_contents()
    assert "no supply" in entries and "closed, but reported open" not in entries
    slide_to(page, 3)
    assert marked(page, "wronglyClosed") == marked(page, "dead") == []


def assert_it_answers_the_reader_and_the_page(run, page):
    page.select_option("#diagram select", "magnitude")
    page.click("#diagram .choices button:has-text('own')")
    page.evaluate("""() => {
      window.heard = {};
      for (const event of ["time", "signals"]) page.on(event, (value) => (heard[event] = value));
    }""")
    box = page.locator("#diagram input").bounding_box()
    page.mouse.click(box["x"] + box["width"] * 5 / 11, box["y"] + box["height"] / 2)
    assert page.evaluate("heard.time") == 5 and page.inner_text("#diagram output") == "5 s"

    def distance():
        return np.hypot(*np.subtract(centre(page, symbol("4")), centre(page, symbol("2"))))

    whole = distance()
    page.click("#diagram [aria-label='Zoom in']")
    page.evaluate("new Promise(requestAnimationFrame)")
    assert distance() == pytest.approx(2 * whole, abs=1)
    page.evaluate("toggleEstimator('own')")
    assert page.inner_text("#diagram .verdict").startswith("wls ")
    page.evaluate("data = structuredClone(data); page.emit('data')")
    assert page.inner_text("#diagram output") == "5 s" and distance() > 1.5 * whole
    page.click("#diagram button:text-is('Fit')")

    with page.expect_download() as saving:
        page.click("#diagram button:text-is('SVG')")
    texts = " ".join(ElementTree.parse(saving.value.path()).getroot().itertext())
    assert "Branch 2-4 trips" in texts and "Voltage error (pu)" in texts and "At 5 s: wls" in texts

    page.mouse.click(*centre(page, "#diagram [data-mark=wronglyClosed]"))
    assert "branch.2-4.from.p" in page.evaluate("heard.signals.names")
    page.locator("#diagram").scroll_into_view_if_needed()
    page.mouse.click(*centre(page, symbol("1")))
    recorded = {name for name in run.truth if name.startswith("bus.1.")}
    asked = page.evaluate("heard.signals")
    assert asked["title"] == "Bus 1" and set(asked["names"]) == recorded
    page.wait_for_selector("#signals h3:has-text('bus.1.va')")


def data_of(folder):
    return diagram_data(Records(folder, Manifest.read(folder)), [])


def unpacked(diagram, index):
    numbers = np.frombuffer(base64.b64decode(diagram["arrays"][index][1:]), "<f4")
    return numbers.reshape(len(diagram["times"]), -1)


def test_a_three_phase_bus_shows_its_worst_phase(quick):
    run = quick({"duration": 0.1, "warmup": 0}, "acdc/baseline")
    diagram = data_of(run.report_path.parent)
    view = diagram["estimators"][0]

    def phasors(table):
        names = [f"bus.9.{phase}.v" for phase in "abc"]
        return np.array([table[f"{name}_re"] + 1j * table[f"{name}_im"] for name in names])

    estimate, truth = phasors(run.estimates(view["name"])), phasors(run.truth)
    bus = diagram["buses"]["name"].index("9")
    errors = {"magnitude": abs(estimate) - abs(truth), "angle": np.angle(estimate / truth)}
    for quantity, by_phase in errors.items():
        shown = unpacked(diagram, view[quantity])[:, bus]
        assert abs(shown) == pytest.approx(abs(by_phase).max(axis=0), rel=1e-5)


def test_a_plant_that_is_no_grid_has_no_diagram(quick):
    assert data_of(quick({"duration": 6}).report_path.parent) is None


def test_a_run_without_rows_still_has_its_grid(run, tmp_path):
    folder = shutil.copytree(run.report_path.parent, tmp_path / "killed")
    for table in folder.rglob("*.parquet"):
        pq.write_table(pq.read_table(table)[:0], table)
    diagram = data_of(folder)
    assert diagram["times"] == [] and diagram["buses"]["name"] == BUSES


def happening(kind, start, end=None):
    return Happening(kind=kind, spans=[(start, end or start)], text="", places=["bus.1"])


def test_thinning_keeps_the_events_the_faults_and_each_estimators_worst_error():
    times = np.arange(100_000.0)
    errors = np.random.default_rng(1).uniform(1, 2, (2, len(times))) * [[1], [1e-3]]
    errors[0, [3, 70_001]] = 90, 50  # the first is in the warm-up
    errors[1, [70_003, 20_011]] = 0.01, 0.009
    kept = chosen_instants(
        times,
        60,
        opening=4325,
        happenings=[happening("event", 4321), happening("fault", 55_555, 55_557)],
        courses=[ErrorCourse(times, own) for own in errors],
        warmup=10,
    )
    needed = {0, 4321, 4322, 4325, 20_011, 55_555, 55_557, 55_558, 70_001, 70_003, 99_999}
    assert needed <= set(kept) and len(kept) <= 60


def test_the_opening_is_just_after_the_happening_that_did_most_harm():
    times = np.arange(100.0)
    courses = [ErrorCourse(times, np.where((times >= 50) & (times <= 52), 1.0, 0.1))]
    faults = [happening("fault", 10, 30), happening("fault", 50, 52), happening("fault", 70, 90)]
    assert opening_of(times, faults, courses, warmup=0) == (52, 1)
    trip_and_reclosure = [happening("event", 5), happening("event", 7), happening("event", 99)]
    assert opening_of(times, trip_and_reclosure + faults, courses, warmup=0) == (7, 0)
    assert opening_of(times, [], courses, warmup=0) == (99, None)


def test_a_bus_is_marked_unobservable_while_its_meter_is_lost(quick, open_page):
    lost = {"channels": "bus.1011.v?", "kind": "missing", "start": 0.3, "end": 0.6}
    scenario = {
        "plant": {"kind": "nordic"},
        "sensors": {"scada": {"kind": "scada", "rate": 10, "signals": "bus.*.v[ma]"}},
        "estimators": {"wls": {"kind": "linear-wls"}},
        "faults": [lost],
    }
    run = quick({"duration": 1}, scenario, report=True)
    assert "1011" in run.steps("wls")["message"][4]
    page = open_page(run.report_path)
    for time, buses in ((0.4, ["1011"]), (0.8, [])):
        page.evaluate(f"page.emit('time', {time})")
        page.evaluate("new Promise(requestAnimationFrame)")
        assert marked(page, "unobservable") == buses
