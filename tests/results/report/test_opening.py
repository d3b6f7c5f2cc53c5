"""What a run's page says first: what happened, when, and who coped."""

import pytest

import gridloop
from gridloop.results.report.happenings import happenings_of
from gridloop.results.report.timeline import timeline_of
from gridloop.results.storage.aligned_tables import Records
from tests.hil.loop import tank
from tests.support import estimator_file


def records_of(run):
    return Records(run.path, gridloop.Manifest.read(run.path))


def told(run):
    found = happenings_of(records_of(run))
    return [(each["kind"], each["spans"], each["text"], each["places"]) for each in found]


def lanes_of(run):
    return {
        lane["label"]: [(m["kind"], m["start"], m["end"], m["text"]) for m in lane["marks"]]
        for lane in timeline_of(records_of(run))["lanes"]
    }


def test_events_faults_and_outages_have_their_times_and_places(quick):
    offset = {"kind": "offset", "channels": "bus.[34].vm", "size": 1, "start": 2, "end": 5}
    scenario = {
        "plant": {"kind": "ieee33"},
        "sensors": {"scada": {"kind": "scada", "signals": "bus.[1-4].vm", "link": "wan"}},
        "links": {"wan": {"kind": "delay", "outages": [{"start": 6, "end": 8}]}},
        "estimators": {"raw": {"kind": "passthrough"}},
        "faults": [offset, {"kind": "missing", "channels": "bus.2.vm", "at": [1, 9]}],
        "events": [
            {"at": 3.5, "action": "load", "element": 7, "p_mw": 0.1},
            {"at": 8.5, "action": "trip", "element": "18-17", "report": 2},
        ],
    }
    found = [each for each in told(quick({"duration": 12}, scenario)) if each[0] != "plant"]
    trip = "Branch 18-17 trips, and its breaker reports it 2.0 s late"
    assert found == [
        ("fault", [(1, 1), (9, 9)], "No values from bus.2.vm", ["bus.2.vm"]),
        ("fault", [(2, 4)], "Bad data (offset) on bus.3.vm, bus.4.vm", ["bus.3.vm", "bus.4.vm"]),
        ("event", [(3.5, 3.5)], "The load at bus 7 steps (p_mw = 0.1)", ["bus.7"]),
        ("outage", [(6, 7)], "The link of the sensor 'scada' is down", []),
        ("event", [(8.5, 8.5)], trip, ["branch.17-18"]),
        ("outage", [(9, 11)], "Bus 18 has no supply", ["bus.18"]),
    ]


def test_faults_at_random_on_many_channels_are_one_happening(quick):
    fault = {"kind": "offset", "channels": "bus.*.vm", "size": 1, "probability": 0.05}
    scenario = {
        "plant": {"kind": "ieee33"},
        "sensors": {"scada": {"kind": "scada", "signals": "bus.*.vm"}},
        "estimators": {"raw": {"kind": "passthrough"}},
        "faults": [fault],
    }
    run = quick(None, scenario)
    ((_, spans, _, places),) = told(run)
    assert set(places) == set(run.faults["channel"])
    assert all(any(a <= time <= b for a, b in spans) for time in run.faults["time"])


def test_a_lane_has_each_alarm_with_its_usual_suspect_and_each_failure(quick):
    step = """if frame.time == 20: 1 / 0
if 5 <= frame.time < 10: return Estimate(frame.values, suspects=["p"] + ["q"] * (frame.time == 6))
if frame.time == 12: return Estimate(frame.values, model_alarm=True)"""
    assert lanes_of(quick(estimator_file(step)))["mine"] == [
        ("alarm", 5, 9, "p (bad data)"),
        ("model", 12, 12, "not located (wrong model)"),
        ("failed", 20, 20, "raised"),
    ]


def test_a_closed_loop_has_lanes_for_its_set_points_and_its_objective():
    overrides = {
        "links.wan": {"kind": "delay", "outages": [{"start": 3, "end": 5}]},
        "control.timing": {"link": "wan", "delay": 0.5},
        "objectives.flow": {"signals": "flow", "band": [-1, 5], "rate": 1.0},
    }
    lanes = lanes_of(tank.run(tank.controller_file("return [99 if time == 7 else 1]"), overrides))
    assert lanes["Set-points"] == [
        ("applied", 0, 2, "acting"),
        ("applied", 5, 9, "acting"),
        ("clipped", 7, 7, "clipped: inflow"),
        ("dropped", 3, 4, "lost"),
    ]
    assert lanes["flow"] == [("outside", 8, 8.5, "outside its band")]


def test_the_first_screen_tells_the_event_and_who_found_it(quick, open_page):
    run = quick({"duration": 4}, "nordic/topology-heavy", report=True)
    page = open_page(run.report_path)
    page.set_viewport_size({"width": 1366, "height": 768})
    for part in ("#main-scores", "#timeline"):
        box = page.locator(part).bounding_box()
        assert box["y"] + box["height"] < 768
    assert "Branch 4032-4044 trips, and its breaker does not report it" in page.inner_text(
        "#timeline .happenings"
    )

    def row(name):
        return " ".join(page.locator(f"#main-scores [data-estimator={name}] td").all_inner_texts())

    assert f"{run.figure('improved.groups.vm.rmse'):#.3g}" in row("improved")
    assert "1 of 1" in row("improved") and row("improved").endswith("none")
    assert "0 of 1" in row("paper") and "worse than raw" in row("paper")

    lane = page.locator("#timeline .lane[data-estimator=improved]")
    assert lane.locator(".topology").text_content() == "4032-4044 (wrong topology)"
    track, mark = (lane.locator(part).bounding_box() for part in (".track", ".topology"))
    assert (mark["x"] - track["x"]) / track["width"] == pytest.approx(2.1 / 3.9, abs=0.005)
    page.evaluate("page.on('time', time => { window.chosen = time; })")
    lane.locator(".track").click(position={"x": track["width"] / 3, "y": 5})
    assert page.evaluate("window.chosen") == pytest.approx(1.3, abs=0.02)
    page.click("#main-scores [data-toggle-estimator=improved]")
    assert not lane.is_visible()

    page.set_viewport_size({"width": 390, "height": 800})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 390")
