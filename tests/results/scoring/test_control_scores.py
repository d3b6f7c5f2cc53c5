"""The counts and the effort of set-points by hand, and the control's figures in studies."""

import math

import pytest

import gridloop
from gridloop.cli.terminal import show_run
from gridloop.results.report.control_means import control_metrics, control_of
from gridloop.results.storage import table_sources
from gridloop.results.storage.tables import read_batches
from tests.hil.loop import tank
from tests.hil.loop.tank import controller_file

SOON = {"control.timing.delay": 0.5}
SHARE = "control.objectives.level.share_outside"
SETTLING = "control.objectives.level.settling_time"


def filling():
    """The level rises to 1, with an error that halves in each second."""
    objective = {"signals": "level", "band": [0.9, 1.1], "rate": 10}
    source = tank.scenario(controller_file("return [0.5 * self.gain * (1 - values[0])]"))
    source["estimators"]["other"] = {"kind": "passthrough"}
    source["control"] |= {"estimator": "raw", "timing": {"delay": 0.0}}
    return source | {"objectives": {"level": objective}, "timing": {"wait": 0}}


@pytest.mark.parametrize("batch_rows", [100, 3])
def test_counts_and_effort_by_hand(batch_rows, monkeypatch):
    def in_parts(folder, table):
        (whole,) = read_batches(folder, table)
        return (whole[row : row + batch_rows] for row in range(0, len(whole), batch_rows))

    monkeypatch.setattr(table_sources, "read_batches", in_parts)
    step = "return [[4, 1], [2, 1], [99, math.nan], None, None, None, [-1, 0], [0, 0]][int(time)]"
    overrides = SOON | {"duration": 7.5, "warmup": 1, "control.timing.fallback_after": 2.0}
    run = tank.run(controller_file(step, outputs='["inflow", "valve"]'), overrides)
    control = run.summary["control"]
    counted = {status: count for status, count in control["set_points"].items() if count}
    expected = {"applied": 4, "clipped": 1, "refused": 1, "idle": 6, "after_end": 2, "fallback": 2}
    assert counted == {"total": 14} | expected
    assert control["shares"]["idle"] == 6 / 14 and control["delay"]["max"] == 0.5
    assert control["compute"]["max"] == run.commands["compute"][2:].max()
    # From 1 s on, the inflow is 4 for 0.5 s, 2 for 1 s, 10 for 2 s, 0 for 2 s, and -1 for 1 s.
    inflow = control["effort"]["set_points"]["inflow"]
    assert inflow == pytest.approx({"rms": math.sqrt(213 / 6.5), "travel": 21, "unit": "m/s"})
    # The valve is 1 until 3.5 s.
    assert control["effort"]["rms"] == pytest.approx(math.sqrt((213 + 2.5) / 6.5))
    assert control["effort"]["travel"] == 22
    assert "1 of 16 set-points were refused" in " ".join(run.summary["warnings"])


@pytest.mark.parametrize(
    ("step", "overrides", "status", "text"),
    [
        ("return None", {}, "passed", "The controller returned None throughout"),
        ("return None if time else 1 / 0", {}, "failed", "No set-point acted on the plant (9 idle"),
        ("return [1 / (time - 2)]", {}, "passed", "1 of 10 steps, first at 2 s: ZeroDivision"),
        ("return [1 / (time - 2)]", {"strict": True}, "failed", "The controller failed"),
        ("return [5 + time]", {}, "passed", ""),
        ("return [7 + time]", {}, "passed", "6 of 10 set-points were clipped"),
    ],
)
def test_a_controller_that_does_badly_is_told_of(step, overrides, status, text):
    summary = tank.run(controller_file(step), SOON | overrides).summary
    told = " ".join([*summary["reasons"], *summary["warnings"]])
    assert summary["status"] == status
    assert text in told if text else "set-point" not in told


@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
@pytest.mark.parametrize(
    ("mishap", "cause"),
    [("raise SystemExit(3)", "exited"), ("while True: clock.sleep(0.02)", "gave no set-points")],
)
def test_a_lost_ideal_controller_aborts_the_run(clock, mishap, cause):
    kind = controller_file(f"if time == 0: return [1]\n        {mishap}")
    # In real time, the run ends before the time limit does.
    overrides = {"clock": clock, "duration": 0.6, "sensors.scada.rate": 2, "timing.timeout": 0.8}
    run = tank.run(kind, overrides, ideal=True)
    (reason,) = run.summary["reasons"]
    assert run.status == "aborted"
    assert reason.startswith(f"The controller stopped at 0.5 s: it {cause}")


def test_a_replay_does_not_claim_the_control_for_its_estimator():
    run = tank.run(controller_file("return [1]"))
    replayed = gridloop.replay(run, report=False).summary
    assert replayed["control"] == run.summary["control"]
    assert any("did not act on the plant" in text for text in replayed["warnings"])


def test_a_run_shows_and_draws_its_control(capsys):
    expect = {"expect": {SHARE: {"max": 0.4}, "control.set_points.applied": {"min": 10}}}
    run = gridloop.run(filling(), expect, target="inline")
    assert run.passed and len(run.summary["expectations"]) == 2
    show_run(run)
    for shown in (capsys.readouterr().out, run._repr_html_(), run.report_path.read_text()):
        assert "level (0.9 to 1.1 m)" in shown and "Travel" in shown
    level, inflow = run.plot("level", "inflow", start=0.5, end=2.5).axes
    (steps,) = [line for line in inflow.lines if line.get_label() == "set-point"]
    assert list(steps.get_xdata()) == [0.5, 1, 1, 2, 2, 2.5]
    assert list(steps.get_ydata()[::2]) == list(run.commands["applied"][:3])
    limits = [line.get_ydata()[0] for line in level.lines if "objective" in line.get_label()]
    assert limits == [0.9, 1.1]


def test_a_sweep_opens_and_closes_the_loop_and_shows_the_control_once():
    expect = {"expect": {"control.set_points.lost": {"max": 0}}}  # an open loop has none
    vary = {"control.enabled": [False, True]}
    link = {"links.wan": {"kind": "delay", "mean": 0.0}, "control.timing.link": "wan"}
    sweep = gridloop.sweep(filling(), vary, expect | link, seeds=2, target="inline", out="sweep")
    assert sweep.passed and len(sweep.table) == 8
    assert not any("wan" in problem for problem in sweep.problems)
    shares = sweep.table.groupby("control.enabled")[SHARE].mean()
    assert shares["false"] == 1 and shares["true"] == pytest.approx(0.34, abs=0.02)
    means = sweep.means[sweep.means["metric"] == SHARE]
    assert list(means["mean"]) == pytest.approx(list(shares)) and list(means["runs"]) == [2, 2]
    (difference,) = sweep.paired["difference"][sweep.paired["metric"] == SHARE]
    assert difference == pytest.approx(shares["true"] - 1)
    has_control = [any("Outside" in name for name in table.columns) for table in sweep.digests]
    assert has_control == [True, False, False]
    assert "not settled" in sweep._repr_html_()
    for figure in (sweep.plot(), gridloop.plot("sweep", SHARE, "rmse.level")):
        (line,) = [line for line in figure.axes[0].lines if not line.get_label().startswith("_")]
        assert list(line.get_ydata()) == pytest.approx(list(100 * shares))


def test_compare_pairs_the_control_and_no_mean_leaves_out_a_run_that_never_settled():
    runs = [
        gridloop.run(filling(), {"control.gain": gain}, seed=seed, target="inline", report=False)
        for gain in (1.0, 0.1)
        for seed in (0, 1)
    ]
    shares = [run.figure(SHARE) for run in runs]
    result = gridloop.compare(*runs)
    assert result.scores["control"]["objectives.level.share_outside"] == shares
    (difference,) = result.paired["difference"][result.paired["metric"] == SHARE]
    assert difference == pytest.approx((sum(shares[2:]) - sum(shares[:2])) / 2)
    scores = [control_of(run.summary) for run in runs]
    (settling,) = [metric for metric in control_metrics(scores) if metric.path == SETTLING]
    assert settling.mean(scores[:2]).value == pytest.approx(3.4, abs=0.2)
    assert settling.mean(scores[:3]).value is None
    assert settling.mean(scores[:3]).cell(settling).aside == "in 1 of 3 runs"


def test_stress_shows_the_control_under_each_condition():
    result = gridloop.stress(filling(), {"estimators.other.enabled": False}, target="inline")
    shown = {condition: cells[0].text for condition, cells in result.tables[-1].rows}
    shares = result.table.set_index("condition")[SHARE]
    assert shown == {condition: f"{100 * share:.1f} %" for condition, share in shares.items()}
    assert "Outside the band, level" in result.report_path.read_text()
