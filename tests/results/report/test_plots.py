"""The plots of a run's page: their choice, angles, marks, set-points and saved files."""

import base64
import json
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from gridloop.core.arrays import wrap_angle
from gridloop.core.shown_units import pooled_unit
from gridloop.core.signals import Signal
from gridloop.results.report.means import main_metrics
from gridloop.results.report.run_plots import course_plots
from gridloop.results.storage.aligned_tables import Records
from gridloop.results.storage.manifest import Manifest


def records_of(run):
    return Records(run.path, Manifest.read(run.path))


def unpacked(data, line):
    def array(index):
        text = data["arrays"][index]
        return np.frombuffer(base64.b64decode(text[1:]), f"<{text[0]}")

    times = array(line.times)
    return array(0)[times] if times.dtype == np.uint16 else times, array(line.values)


def saved(page, kind):
    with page.expect_download() as download:
        page.locator("#signals .card").first.get_by_role("button", name=kind).click()
    return download.value


def test_a_grid_is_plotted_near_its_event_and_against_a_reference(quick, open_page):
    overrides = {"duration": 7, "estimators.paper.enabled": False}
    run = quick(overrides, "nordic/topology-heavy", report=True)
    page = open_page(run.report_path)
    first = page.locator("#signals .card").first
    assert "bus.4032.vm" in first.inner_text() and "ear the event at 2 s" in first.inner_text()
    kinds = [name.rpartition(".")[2] for name in page.evaluate("data.signals.map(s => s.name)")[:9]]
    assert max(map(kinds.count, kinds)) <= 3 and "status" not in kinds
    marks = "plots => plots.map(plot => plot.data.find(trace => trace.name == 'event'))"
    for mark in page.eval_on_selector_all(":is(#signals, #timing) .plot", marks):
        assert mark["x"] == [2] and "4032-4044 trips" in mark["text"][0]

    page.evaluate("page.emit('signals', {title: 'Bus 1041', names: ['bus.1041.va']})")
    assert page.locator("#signals .card").count() == 1
    page.select_option("#angles", "from bus.4072.va")
    # A live view's data is thinned much more. The reader's choices must outlast it.
    live = course_plots(records_of(run), points=1, points_in_line=50)
    angles = [plot for plot in live["signals"][9:] if plot.get("angle")]
    # The default reference has more instants than the others.
    assert len({plot["estimates"][0]["values"].times for plot in angles}) <= 2
    thinned = json.dumps(live)
    page.evaluate("text => { data = {...data, ...JSON.parse(text)} }", thinned)
    page.evaluate("page.emit('data')")
    page.evaluate("toggleEstimator('improved')")
    download = saved(page, "CSV")
    assert download.suggested_filename.endswith("bus.1041.va-minus-bus.4072.va-thinned.csv")
    rows = pd.read_csv(download.path(), float_precision="round_trip")
    assert set(rows["series"]) == {"truth", "measured", "wls"}

    def difference(table, times):
        at = table.set_index("time").loc[times]
        return np.degrees(wrap_angle((at["bus.1041.va"] - at["bus.4072.va"]).to_numpy()))

    tables = {"truth": run.truth, "measured": run.measurements, "wls": run.estimates("wls")}
    for (name, quantity), line in rows.groupby(["series", "quantity"]):
        if quantity != "alarm":
            assert quantity in ("degrees from bus 4072", "error (degrees)")
            expected = difference(tables[name], line["time (s)"])
            if quantity.startswith("error"):
                expected -= difference(run.truth, line["time (s)"])
            assert 20 <= len(line) <= 40
            assert line["value"].to_numpy() == pytest.approx(expected, abs=1e-4)
    drawing = ElementTree.parse(saved(page, "SVG").path())
    assert "bus.1041.va minus bus.4072.va" in "".join(drawing.getroot().itertext())

    across_the_cut = """() => {
      const series = (y, error) => ({values: {x: [0], y: [y]}, errors: {x: [0], y: [error]}});
      return seriesDifference(series(-3.1, 0.1), series(0, 0)).values.y[0];
    }"""
    assert page.evaluate(across_the_cut) == pytest.approx(2 * np.pi - 3.1)
    fields = page.evaluate("['=1+1', '-2', 'a,\"b', -3, NaN].map(csvField)")
    assert fields == ["'=1+1", "-2", '"a,""b"', "-3", ""]
    page.click("#signals-back")
    assert page.locator("#signals .card").count() == 9


def test_a_closed_loop_has_its_set_points_its_band_and_its_units(quick):
    run = quick({"duration": 20, "links.wan.loss": 0.3}, "ieee33/voltage-control")
    data = course_plots(records_of(run))
    plot = data["set_points"][0]
    commands = run.commands[run.commands["set_point"] == plot["name"]]
    lost = commands[commands["status"] == "lost"]
    times, values = unpacked(data, plot["dropped"]["lost"])
    assert times == pytest.approx(lost["time"]) and values == pytest.approx(lost["requested"])
    acted = commands.dropna(subset="applied")
    times, values = unpacked(data, plot["applied"])
    assert times[::2] == pytest.approx(acted["arrival"])
    assert values[::2] == pytest.approx(acted["applied"])

    first = data["signals"][0]
    assert "objective" in first["why"] and first["objectives"][0]["levels"] == [0.95, 1.05]
    assert {plot["unit"] for plot in data["signals"] if plot["name"].endswith(".soc")} == {""}
    scores = run.summary["estimators"]["improved"]
    assert scores["group_units"] == {"soc": "1", "vm": "pu", "va": "rad"}
    labels = {metric.label for metric in main_metrics([scores])}
    assert {"RMSE, soc", "RMSE, vm (pu)", "RMSE, va (rad)"} <= labels


def test_a_group_keeps_its_unit_only_if_its_bases_are_one():
    assert pooled_unit([Signal("a", "K"), Signal("b", "K")]) == "K"
    assert pooled_unit([Signal("a", "V", base=400)]) == "pu"
    assert pooled_unit([Signal("a", "K"), Signal("b", "V")]) == "pu"
