import os

import numpy as np
import pandas as pd
import pytest

import gridloop
from gridloop import Controller, InputError
from gridloop.core.rows import Rows
from gridloop.plants import Defaults
from tests.hil.loop import tank
from tests.hil.loop.tank import controller_file
from tests.support import write

PROPORTIONAL = "return [0.5 * self.gain * (1 - values[0])]"
COUNTING = "return [time + 1]"
SOON = {"control.timing.delay": 0.5}


def commands(run):
    table = pd.read_parquet(run.path / "commands.parquet")
    return table.sort_values("time", kind="stable").reset_index(drop=True)


def over(link, **timing):
    return {"links.wan": {"kind": "delay"} | link, "control.timing": {"link": "wan"} | timing}


@pytest.mark.parametrize(
    ("overrides", "delay"),
    [
        ({}, 1.0),
        ({"control.timing.delay": 0.5}, 0.5),
        ({"control.timing.delay": 2.25}, 2.25),
        ({"control.timing.delay": 0, "timing.wait": 0}, 0.0),
        (over({"mean": 0.5}, delay=0.5), 1.0),
    ],
)
def test_a_set_point_acts_after_its_delay_and_just_after_a_sample(overrides, delay):
    run = tank.run(controller_file(COUNTING), overrides)
    starts = np.arange(10) + delay  # the inflow rises by 1 at each
    times = np.arange(10.0)[:, None]
    assert list(run.truth["flow"]) == list((times > starts).sum(axis=1))
    assert np.allclose(run.truth["level"], (times - starts).clip(0).sum(axis=1))
    table = commands(run)
    assert list(table["status"]) == ["applied" if start < 10 else "after_end" for start in starts]
    assert np.allclose(table["arrival"].dropna(), starts[starts < 10])


@pytest.mark.parametrize("rate", [3, 30, 3072])
def test_ties_are_the_same_at_every_frame_if_the_period_is_no_whole_tick(rate):
    overrides = {"sensors.scada.rate": rate, "duration": 30 / rate}
    overrides["control.timing.fallback_after"] = 1 / rate
    run = tank.run(controller_file(f"return [round(time * {rate} + 1) / 8]"), overrides)
    assert list(8 * run.truth["flow"]) == [0, *range(29)]
    assert set(commands(run)["status"]) == {"applied", "after_end"}


def test_the_controller_gets_the_estimate_or_if_ideal_the_truth():
    kind = controller_file("return [1 + values[0] / 100]")
    real, ideal = tank.run(kind), tank.run(kind, ideal=True)
    seen = 100 * (commands(real)["requested"][:9].to_numpy() - 1)
    assert np.allclose(seen, real.estimates("raw")["level"][:9], atol=1e-9)
    assert not np.allclose(seen, real.truth["level"][:9], atol=1e-3)
    seen = 100 * (commands(ideal)["requested"][:9].to_numpy() - 1)
    assert np.allclose(seen, ideal.truth["level"][:9], atol=1e-9)


def test_it_runs_on_its_estimators_target_unless_it_gets_the_truth():
    kind = controller_file("return [os.getpid()]", outputs='["lid"]')
    assert commands(tank.run(kind, target="local"))["requested"][0] != os.getpid()
    assert commands(tank.run(kind, target="local", ideal=True))["requested"][0] == os.getpid()


def test_lockstep_is_identical_inline_and_in_a_process_and_others_watch_the_same_plant():
    kind = controller_file(PROPORTIONAL)
    lossy = over({"mean": 1.0, "jitter": 0.9, "loss": 0.2}) | {"duration": 60}
    watched = lossy | {"estimators.other.kind": "passthrough", "control.estimator": "raw"}
    here, there = tank.run(kind, lossy), tank.run(kind, watched, target="local")
    assert here.truth.equals(there.truth)
    assert commands(here).drop(columns="compute").equals(commands(there).drop(columns="compute"))
    assert there.estimates("other").equals(there.estimates("raw"))
    assert {"applied", "lost", "overtaken"} <= set(commands(here)["status"])
    assert len(commands(here)) == 60


def test_an_overtaken_set_point_never_replaces_a_newer_one():
    run = tank.run(
        controller_file("return [time / 10]"), over({"mean": 2.0, "jitter": 2.0}) | {"duration": 60}
    )
    assert "overtaken" in set(commands(run)["status"])
    assert run.truth["flow"].is_monotonic_increasing


def test_wild_set_points_are_clipped_or_refused_one_by_one():
    step = "return [[3, 0], [1e9, 5], [math.nan, 0], [-math.inf, 0], [-11, 0]][int(time)]"
    run = tank.run(controller_file(step, outputs='["inflow", "valve"]'), {"duration": 5.5} | SOON)
    table = commands(run).set_index("set_point")
    inflow, valve = table.loc["inflow"][:5], table.loc["valve"][:5]
    assert list(inflow["status"]) == ["applied", "clipped", "refused", "refused", "clipped"]
    assert list(run.truth["flow"]) == [0, 3, 10, 10, 10, -10]
    assert list(valve["status"]) == ["applied", "clipped", "applied", "applied", "applied"]
    assert (valve["requested"].iloc[1], valve["applied"].iloc[1]) == (5, 1)


def test_the_last_set_point_holds_through_every_kind_of_failure():
    step = "return 1 / 0 if time == 1 else [2, 0, [1, 2], 'a', None][int(time)]"
    missing = {"faults": [{"kind": "missing", "channels": "level", "start": 5}], "duration": 7}
    run = tank.run(controller_file(step), missing | SOON)
    table = commands(run)
    assert list(table["status"]) == ["applied", *["failed"] * 3, "idle", *["no_estimate"] * 2]
    assert "ZeroDivisionError" in table["message"][1] and "shape (2,)" in table["message"][2]
    assert list(run.truth["flow"]) == [0, 2, 2, 2, 2, 2, 2]
    assert "control.py" in (run.path / "logs/raw.log").read_text()


@pytest.mark.parametrize(
    ("after", "flows"),
    [(2.0, [0, 1, 1, 1, 0, 0, 0, 1]), (5.0, [0, 1, 1, 1, 1, 1, 1, 1])],  # 5 s is the gap itself
)
def test_without_set_points_the_plant_returns_to_its_schedule(after, flows):
    link = {"outages": [{"start": 2, "end": 6}]}
    overrides = over(link, delay=0.5, fallback_after=after) | {"duration": 8}
    run = tank.run(controller_file("return [1]"), overrides)
    assert list(run.truth["flow"]) == flows
    table = commands(run)
    assert list(table["message"][table["status"] == "lost"]) == ["outage"] * 4
    assert list(table["time"][table["status"] == "fallback"]) == ([3.5] if after == 2 else [])


def test_lorawan_keeps_its_duty_cycle_for_set_points():
    overrides = {"links.wan.kind": "lorawan", "control.timing.link": "wan", "duration": 100}
    table = commands(tank.run(controller_file("return [1]"), overrides))
    arrivals = table["arrival"].dropna().to_numpy()
    airtime = arrivals[0] - 1
    assert len(arrivals) > 3 and np.allclose(np.diff(arrivals), airtime / 0.1)
    assert set(table["message"][table["status"] == "lost"]) == {"replaced"}


@pytest.mark.parametrize("ideal", [False, True])
def test_real_time_gives_the_same_set_points_if_none_is_late(ideal):
    kind = controller_file(PROPORTIONAL)
    quick = {"duration": 1.2, "sensors.scada.rate": 10, "control.timing.delay": 0.8}
    quick |= {"timing.overrun": "queue"}
    paced = commands(tank.run(kind, quick | {"clock": "realtime"}, ideal=ideal))
    assert list(paced["status"][:4]) == ["applied"] * 4
    lockstep = commands(tank.run(kind, quick, ideal=ideal))
    assert paced.drop(columns="compute").equals(lockstep.drop(columns="compute"))


@pytest.mark.parametrize("ideal", [False, True])
def test_a_slow_controller_is_late_and_the_plant_does_not_wait(ideal):
    # It answers its second frame only when the plant has reached its last.
    step = """while time and not os.path.exists("ended"): clock.sleep(0.01)
        return [1 + time]"""

    class Watching(tank.Tank):
        def advance(self, tick):
            super().advance(tick)
            if tick >= 1.55e9:
                write("ended", "")

    overrides = {"duration": 1.7, "sensors.scada.rate": 10, "control.timing.delay": 0.5}
    overrides |= {"clock": "realtime", "plant.kind": Watching}
    run = tank.run(controller_file(step), overrides, ideal=ideal)
    assert list(commands(run)["status"][:9]) == ["applied"] + ["late"] * 8
    assert set(run.truth["flow"][:14]) == {0, 1}


@pytest.mark.parametrize("ideal", [False, True])
def test_a_controller_that_hangs_is_named_and_the_run_is_kept(ideal):
    kind = controller_file("return [1] if time < 3 else [clock.sleep(0.05) for _ in range(99)]")
    run = tank.run(kind, {"timing.timeout": 0.5}, ideal=ideal)
    assert list(commands(run)["status"][:5]) == ["applied"] * 3 + ["missing"] * 2
    assert run.steps("raw")["status"].iloc[3] == "ok"
    manifest = gridloop.Manifest.read(run.path)
    lost = manifest.control.lost if ideal else manifest.estimators["raw"].lost
    assert "at 3 s" in lost and "gave no set-points within 0.5 s" in lost


@pytest.mark.parametrize(
    ("file", "overrides", "words"),
    [
        ({"inputs": '["levl"]'}, {}, "input 'levl' is no output of its estimator.*level"),
        ({"inputs": '["levl"]'}, {"control.ideal": True}, "no signal that `record` selects"),
        ({"inputs": '"level"'}, {}, "must be a list of signal names"),
        ({"outputs": '["inflw"]'}, {}, "control.kind.*'inflw' is no set-point.*inflow"),
        ({"outputs": '["lid", "valve"]'}, {}, "set the same thing"),
        ({"outputs": '["lid", "lid"]'}, {}, "more than once"),
        ({"setup": "1 / 0"}, {}, "control.kind.*failed to start: ZeroDivisionError"),
        ({}, {"control.gian": 2}, "control.gian.*gain"),
        ({}, {"control.timing.delay": 0.2}, "shorter than the 0.5 s"),
        ({}, {"control.timing.link": "wan"}, r"no table \[links.wan\]"),
        ({}, {"control.estimator": "row"}, "no estimator 'row'"),
        ({}, {"estimators.other.kind": "passthrough"}, "name the estimator"),
        ({}, {"control.kind": "external"}, "'raw' is no external device|control.estimator"),
    ],
)
def test_a_mistake_is_named_before_the_run(file, overrides, words):
    with pytest.raises(InputError, match=words):
        tank.run(controller_file("return [0]", **file), overrides)


def test_a_class_is_a_controller_and_knows_the_limits():
    class Full(Controller):
        inputs = ()
        outputs = ("inflow",)

        def __init__(self, model, share):
            self.inflow = share[0] * model.set_points["inflow"].high

        def step(self, time, values):
            return [self.inflow]

    assert tank.run(Full, target=None, share=np.array([0.5])).truth["flow"].iloc[-1] == 5


def test_another_controller_keeps_its_place_in_the_loop_but_not_the_options():
    kind = controller_file("return [0]")
    loaded = gridloop.load(tank.scenario("pi", kp=1.0, timing={"delay": 3}), {"control.kind": kind})
    assert (loaded.control.timing.delay, loaded.control.options) == (3, {})
    assert gridloop.load(loaded, {"control.enabled": False}).control is None


def test_the_run_folder_repeats_a_closed_loop_without_the_original_file(tmp_path):
    kind = controller_file(
        "return [120 - values[0] / 20]", inputs='["bus.3.v"]', outputs='["converter.1.vref"]'
    )
    scenario = tank.scenario(kind) | {"plant": {"kind": "microgrid"}, "duration": 0.2}
    first = gridloop.run(scenario, {"sensors.scada.rate": 50}, target="inline", report=False)
    (tmp_path / "control.py").unlink()
    again = gridloop.run(first.path, report=False)
    assert commands(again)["requested"].equals(commands(first)["requested"])
    assert again.truth.equals(first.truth) and commands(again)["applied"].count() == 9


def test_a_built_in_controller_can_be_subclassed():
    write(
        "halved.py",
        """from gridloop.controllers import PiController

class Halved(PiController):
    def step(self, time, values):
        return super().step(time, values) / 2
""",
    )
    options = {"inputs": "level", "outputs": "inflow", "reference": 1.0, "kp": 1.0, "ideal": True}
    whole, halved = (commands(tank.run(kind, **options)) for kind in ("pi", "halved.py:Halved"))
    assert halved["requested"][0] == whole["requested"][0] / 2 != 0


def test_the_delay_also_counts_from_frames_at_a_plants_own_uneven_rows():
    class Logged(tank.Tank):
        def rows(self):
            ticks = np.array([0, 1.3e9, 2e9, 3.4e9], dtype=np.int64)
            return Rows(ticks=ticks, first=ticks, until=ticks + 1)

        def defaults(self):
            return Defaults(duration=4.5, sensors={"rate": 1.0})

    scenario = tank.scenario(controller_file("return [1]"), timing={"delay": 0.5})
    scenario |= {"plant": {"kind": Logged}, "sensors": {"scada": {"kind": "scada"}}}
    run = gridloop.run(scenario, {"duration": 4.5}, target="inline", report=False)
    assert list(commands(run)["arrival"]) == [0.5, 1.8, 2.5, 3.9]
