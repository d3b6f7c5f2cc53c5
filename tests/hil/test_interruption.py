"""A run that is ended by a signal keeps its data, and leaves no process or port behind."""

import json
import os
import signal
import socket
import subprocess
import uuid
from pathlib import Path

import pytest

import gridloop
from tests.support import GRIDLOOP, as_flags, cli, estimator_file, eventually, processes_with


@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
@pytest.mark.parametrize(
    ("how", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 130), (signal.SIGKILL, -9)]
)
def test_an_interrupted_run_is_kept_and_leaves_nothing_behind(how, status, clock):
    # The worst estimator: it has a child, and hangs without letting go of the GIL.
    step = """
        if frame.sequence == 20:
            os.system('sleep 99 &')
            time.sleep(1)
            open('hung', 'w')
            sum(range(10**12))
    """
    overrides = estimator_file(step) | {"warmup": 0, "sensors.scada.rate": 20, "timing.timeout": 99}
    overrides |= {"timing.deadline": 0.9, "timing.overrun": "queue"}
    marker = uuid.uuid4().hex
    testbed = subprocess.Popen(
        [*GRIDLOOP, "run", "wtg/noise", "--out", "out", "--clock", clock, *as_flags(overrides)],
        env=os.environ | {"MARKER": marker},
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        eventually(Path("hung").exists)
        assert len(processes_with(marker)) >= 3
        with pytest.raises(gridloop.InputError, match="still writing"):
            gridloop.report("out")
        testbed.send_signal(how)
        assert b"Traceback" not in testbed.communicate(timeout=30)[1]
        assert testbed.returncode == status
        eventually(lambda: not processes_with(marker), patience=10)
    finally:
        for process in processes_with(marker):
            os.kill(process, signal.SIGKILL)

    port = json.loads(Path("out/run.json").read_text())["endpoints"][0]["port"]
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", port))
    shown = cli("report", "out", "--json")
    summary = json.loads(shown.stdout)
    assert (shown.returncode, summary["status"]) == (0, "aborted")
    assert summary["estimators"]["mine"]["statuses"]["ok"] == 19
    assert [frame.sequence for frame in gridloop.open_run("out").frames("mine")] == [*range(1, 21)]
    assert how == signal.SIGKILL or "had not answered for" in summary["warnings"][0]
    assert summary["estimators"]["mine"]["rmse"]["p"] > 0 and Path("out/report.html").exists()
