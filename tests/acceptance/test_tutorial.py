from pathlib import Path

import pytest

from tests.tutorial import follow

pytestmark = pytest.mark.acceptance


def test_the_tutorial_up_to_the_board():
    printed = follow(lambda command: "pi4" not in command)
    (wrong,) = [text for command, text in printed.items() if "echo failed" in command]
    assert "mine.rmse.bess.alpha.soc" in wrong and wrong.endswith("failed\n")
    assert len(list(Path("reports").glob("*/*/report.html"))) == 1
