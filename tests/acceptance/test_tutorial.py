"""The tutorial works as written. The board tests follow its steps on a board."""

from pathlib import Path

import pytest

from tests.support import ROOT
from tests.tutorial import follow

pytestmark = pytest.mark.acceptance


def test_the_tutorial_up_to_the_board():
    printed = follow(lambda command: "pi4" not in command)
    (failed_run,) = [text for command, text in printed.items() if "echo failed" in command]
    assert "mine.rmse.bess.alpha.soc" in failed_run
    assert failed_run.endswith("failed\n")
    (swept,) = [text for command, text in printed.items() if " sweep " in command]
    assert swept.startswith("mine: RMSE, bess.alpha.v (V) rises") and len(swept.splitlines()) < 25
    assert "Unchanged by estimators.mine.gain: paper, isolated, wls, improved." in swept
    (row,) = [line for line in swept.splitlines() if line.startswith("RMSE")]
    page = (ROOT / "docs/getting-started/tutorial.md").read_text(encoding="utf-8")
    assert " ".join(row.split()) in " ".join(page.split())
    (stressed,) = [text for command, text in printed.items() if " stress " in command]
    assert "mine breaks under: sensor-lost" in stressed
    assert len(list(Path("reports").glob("*/*/report.html"))) == 1
