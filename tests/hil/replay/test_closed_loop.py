"""A replay scores an estimator on a closed loop's frames, and leaves the loop as it was."""

from pathlib import Path

import numpy as np
import pytest

import gridloop
from tests.hil.loop import tank

OBJECTIVE = {"objectives.level": {"signals": "level", "band": [0.9, 1.1]}}


@pytest.mark.parametrize("ideal", [False, True])
def test_no_controller_runs_and_the_folder_keeps_the_loop(ideal):
    kind = tank.controller_file("return [0.3 * (1 - values[0])]", setup="open('ran', 'w').close()")
    run = tank.run(kind, OBJECTIVE, ideal=ideal)
    Path("ran").unlink()
    Path("control.py").unlink()
    again = gridloop.replay(run, "passthrough", name="new", report=False)
    assert again.passed and not Path("ran").exists()
    assert again.estimates("new").equals(run.estimates("raw"))
    assert (again.path / "logs/control.log").exists() == ideal
    assert again.commands.equals(run.commands)
    assert again.summary["control"] == run.summary["control"]
    (warning,) = [text for text in again.summary["warnings"] if "'new' did not act" in text]
    assert ("got the truth" if ideal else "got the estimates of 'raw'") in warning
    assert np.array_equal(
        [frame.values for frame in again.frames("new")], run.estimates("raw")[["level", "flow"]]
    )
    assert [channel.name for channel in again.model("new").channels] == ["level", "flow"]

    repeated = gridloop.run(again.path, {"plant.kind": tank.Tank}, report=False)
    assert repeated.truth.equals(run.truth) and Path("ran").exists()
    with pytest.raises(gridloop.InputError, match="figures of the control have this name"):
        gridloop.replay(run, "passthrough", name="Control")
