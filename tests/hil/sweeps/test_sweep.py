import csv
import json
import os
import signal
import subprocess
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gridloop
from gridloop.scenarios.document import parse_values
from tests.support import (
    GRIDLOOP,
    ONLY_RAW,
    as_flags,
    cli,
    estimator_file,
    eventually,
    processes_with,
    write,
)

SHORT = {"duration": 15}


def sweep(vary=None, overrides=ONLY_RAW, **options):
    return gridloop.sweep("wtg/noise", vary, SHORT | overrides, **{"target": "inline"} | options)


def test_the_table_the_means_and_the_page(quick, open_page):
    vary = {"sensors.scada.sigma": [0.04, 0.01], "plant.wind.mean": [13, 16]}
    result = sweep(vary, seeds=3, seed=5)
    table = pd.read_csv(result.path / "sweep.csv")
    assert (
        result.passed
        and len(table) == 12
        and list(table.columns[:5]) == [*vary, "seed", "estimator", "status"]
    )
    alone = quick(ONLY_RAW | SHORT | {"sensors.scada.sigma": 0.01, "plant.wind.mean": 16}, seed=7)
    assert table["rmse.p"].iloc[-1] == pytest.approx(alone.figure("raw.rmse.p"), rel=1e-12)

    values = table["groups.electrical.rmse"][:3]
    low, high = stats.t.interval(0.95, 2, values.mean(), stats.sem(values))
    mean = result.means.query("metric == 'groups.electrical.rmse'").iloc[0]
    assert (mean["mean"] - mean["margin_95"], mean["mean"] + mean["margin_95"]) == pytest.approx(
        (low, high)
    )

    page = open_page(result.report_path)
    headings = page.locator("h2").all_inner_texts()
    assert headings[0] == "What changed" and headings[-2:] == ["Means", "Paired differences"]
    drawn = page.evaluate(
        """[...document.querySelectorAll('.js-plotly-plot')].find(plot =>
            plot.parentElement.querySelector('h3').textContent.startsWith('RMSE, electrical')
            && plot.layout.xaxis.title.text === 'sensors.scada.sigma').data[0]"""
    )
    assert (drawn["name"], drawn["x"]) == ("raw, plant.wind.mean = 13", [0.01, 0.04])
    assert (drawn["y"][1], drawn["error_y"]["array"][1]) == pytest.approx(
        (values.mean(), high - values.mean())
    )


def test_a_failed_run_is_a_row_with_its_reason_and_text_stays_text(open_page):
    step = (
        "if self.mode == 'crash': os._exit(5)\n"
        "if self.mode == 'exit' and frame.time > 9: sys.exit()"
    )
    modes = ["crash", "exit", "refuse", 3, "=1+<b>"]
    overrides = estimator_file(step, "self.mode = mode; assert mode != 'refuse'", "mode: str")
    result = sweep({"estimators.mine.mode": modes}, overrides, jobs=1)
    assert list(result.table["status"]) == ["error", "aborted", "error", "error", "passed"]
    causes = ["status 5", "exited", "AssertionError (mine.py", "should be a string", ""]
    assert all(
        cause in reason for cause, reason in zip(causes, result.table["reason"], strict=True)
    )
    with (result.path / "sweep.csv").open() as file:
        assert list(csv.reader(file))[-1][0] == "'=1+<b>"
    assert "=1+<b>" in open_page(result.report_path).inner_text("table")


def test_a_mean_that_leaves_runs_out_says_so():
    result = sweep(
        None, estimator_file("if frame.time == 0 and frame.values[4] > 0: os._exit(1)"), seeds=6
    )
    assert 0 < result.statuses["passed"] < 6
    assert result.digests[0].rows[0][1][0].aside == f"{result.statuses['passed']} of 6 runs"


def test_one_bad_value_is_a_row_but_a_misspelt_key_is_an_error():
    assert list(sweep({"sensors.scada.rate": [1, -1]}).table["status"]) == ["passed", "error"]
    with pytest.raises(gridloop.InputError, match=r"^the argument `vary`: .*Did you mean 'rate'"):
        sweep({"sensors.scada.rat": [1, 2]})
    with pytest.raises(gridloop.InputError, match=r"^overrides: .*Did you mean 'rate'"):
        sweep({"sensors.scada.sigma": 0.1}, {"sensors.scada.rat": 2})


def test_a_repeat_runs_only_what_is_missing_or_has_changed():
    def runs_made(seeds, **changes):
        Path("starts").write_text("")
        said = []
        sweep(None, counted | changes, seeds=seeds, out="out", say=said.append)
        return len(Path("starts").read_text()), any("changed" in text for text in said)

    setup = "open('starts', 'a').write('x'); import helper"
    write("helper.py", "")
    write("wind.csv", "time,v\n0,8\n99,9\n")
    counted = estimator_file("", setup) | {"plant.wind": {"file": "wind.csv", "column": "v"}}
    assert [runs_made(2), runs_made(2), runs_made(3)] == [(2, False), (0, False), (1, False)]
    assert runs_made(1, warmup=2) == (1, True)
    for path in ("mine.py", "helper.py", "wind.csv"):
        with Path(path).open("a") as file:
            file.write("# changed\n")
        assert runs_made(1) == (1, True)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_sweep_leaves_nothing_running_and_goes_on(how):
    setup = """
    open('starts', 'a').write('x')
    while len(open('starts').read()) > 2 and not os.path.exists('go'): time.sleep(0.05)
    """
    arguments = [
        "sweep",
        "wtg/noise",
        "--seeds",
        "4",
        "--jobs",
        "1",
        "--json",
        *as_flags(estimator_file("", setup) | SHORT),
    ]
    marker = uuid.uuid4().hex
    with subprocess.Popen(
        [*GRIDLOOP, *arguments],
        env=os.environ | {"MARKER": marker},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as first:
        eventually(
            lambda: Path("starts").exists() and Path("starts").read_text() == "xxx", patience=60
        )
        eventually(lambda: len(list(Path("runs").glob("*/outcomes/*.json"))) == 3)
        first.send_signal(how)
        assert first.wait(30) in (130, -9)
    eventually(lambda: not processes_with(marker))
    Path("go").touch()
    again = cli(*arguments)
    assert (
        json.loads(again.stdout)["statuses"] == {"passed": 4}
        and Path("starts").read_text() == "xxxxx"
    )


def test_a_folder_that_holds_something_else_is_left_alone():
    write("out/sweep.csv", "mine")
    with pytest.raises(gridloop.InputError, match="holds something else"):
        sweep(out="out")
    assert Path("out/sweep.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1, 2.5", [1, 2.5]),
        ("a.csv,true", ["a.csv", True]),
        ('["p","q"],{ a = 1, b = 2 }', [["p", "q"], {"a": 1, "b": 2}]),
    ],
)
def test_vary_splits_at_the_right_commas(text, values):
    assert parse_values(text) == values


def test_the_command_prints_means_and_fails_with_an_expectation():
    flags = as_flags(ONLY_RAW | SHORT | {"expect.raw.rmse.p.max": 0.1})
    result = cli(
        "sweep",
        "wtg/noise",
        "--vary",
        "sensors.scada.sigma=0.01,1",
        "--seeds",
        2,
        *flags,
        "--out",
        "out",
    )
    assert (
        result.returncode == 1
        and "\u00b1" in result.stdout
        and "Runs: 2 passed, 2 failed." in result.stdout
    )
    assert np.array_equal(pd.read_csv("out/sweep.csv")["seed"], [1, 2, 1, 2])


def test_a_run_in_which_the_testbed_fell_behind_is_invalid_and_in_no_mean():
    result = sweep(
        None,
        ONLY_RAW
        | {"clock": "realtime", "duration": 0.01, "warmup": 0, "sensors.scada.rate": 200_000},
    )
    assert (
        result.statuses == {"invalid": 1}
        and "could not keep pace" in result.problems[0]
        and result.means.empty
    )
