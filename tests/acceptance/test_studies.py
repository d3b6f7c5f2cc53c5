import json
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pytest

import gridloop
from tests.plants.fmu.coil import coil, scenario
from tests.scenarios.claim_rules import assert_controlled
from tests.support import estimator_file, free_port, write

pytestmark = pytest.mark.acceptance


@pytest.mark.parametrize(
    ("paper", "shows"),
    [("nordic", "Table II"), ("ieee33", "Fig. 8"), ("acdc", "Fig. 12"), ("microgrid", "Fig. 9")],
)
def test_every_verdict_is_as_recorded(open_page, paper, shows):
    result = gridloop.reproduce(paper, quick=True)
    assert result.passed and not any(
        claim["note"].startswith("Changed") for claim in result.claims
    ), result.claims
    assert_controlled(paper, result.claims)
    text = open_page(result.pages[paper]).inner_text("main")
    assert all(part in text for part in (shows, "Control", "tuned", "gain of improved"))
    # Two figures with one name would hide each other.
    stored = json.loads((result.path / f"{paper}.figures.json").read_text())["figures"]
    assert len(result.figures) == len(stored)
    assert result.plot(result.figures[-1]).axes[0].has_data()


def test_100_runs_give_one_table_with_one_job_two_jobs_and_a_cluster_that_loses_a_worker():
    write("mine/wind.csv", "time,v\n0,13\n99,15\n")
    write("mine/gain.txt", "1.01")
    setup = "self.gain = float(open(table).read())"
    overrides = estimator_file("frame.values[:] *= self.gain", setup, "table: str", "mine/mine.py")
    overrides |= {
        "estimators.mine.files": "mine/gain.txt",
        "estimators.mine.table": "mine/gain.txt",
    }
    overrides |= {
        "duration": 20,
        "estimators.paper.enabled": True,
        "plant.wind": {"file": "mine/wind.csv", "column": "v"},
    }
    vary = {"sensors.scada.sigma": [0.005, 0.01], "plant.reactive_power": [0, 0.05]}

    def table(out, **options):
        result = gridloop.sweep(
            "wtg/noise", vary, overrides, seeds=25, target="inline", out=out, **options
        )
        assert result.statuses == {"passed": 100}
        return pd.read_csv(result.path / "sweep.csv", dtype=str).filter(regex=r"^(?!timing\.)")

    one, two = table("one", jobs=1), table("two", jobs=2)
    fmu = Path(coil())
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    Path("elsewhere").mkdir()
    with ExitStack() as cluster:

        def start(role, *flags):
            command = [
                sys.executable,
                "-m",
                f"distributed.cli.dask_{role}",
                *flags,
                "--host",
                "127.0.0.1",
            ]
            quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            process = cluster.enter_context(
                subprocess.Popen([*command, *quiet], cwd="elsewhere", stderr=subprocess.DEVNULL)
            )
            cluster.callback(process.kill)
            return process

        start("scheduler", "--port", str(port))
        workers = [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]

        def meddle(done, total):
            if done == 1:
                shutil.rmtree("mine")  # the workers cannot lean on this machine's files
            if done == 40:
                assert workers[0].poll() is None
                workers[0].kill()

        on_cluster = table("cluster", scheduler=address, progress=meddle)
        assert workers[0].wait(5) == -9

        # An FMU travels too: the one worker that is left takes most jobs after the file has gone.
        of_fmu = gridloop.sweep(
            scenario(str(fmu)),
            {"plant.parameters.line.R": [1.0, 2.0, 3.0, 4.0]},
            scheduler=address,
            progress=lambda done, total: fmu.unlink(missing_ok=True) if done else None,
        )
        assert of_fmu.statuses == {"passed": 4}
    assert len(one) == 200 and one.equals(two) and one.equals(on_cluster)
