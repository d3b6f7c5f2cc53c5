"""The tutorial in C works as written. The board tests follow its steps on a board."""

from pathlib import Path

import pytest

import gridloop
from tests.support import tool
from tests.tutorial import follow

pytestmark = pytest.mark.acceptance


def test_one_file_runs_here_and_on_the_emulated_chip():
    for name in ("cc", "make", "arm-none-eabi-gcc", "qemu-system-arm"):
        tool(name)
    printed = follow(lambda command: "pi4" not in command, page="c-tutorial.md")
    laptop = gridloop.open_run("runs/laptop")
    chip = gridloop.open_run("runs/m4")
    assert laptop.figure("mine.groups.electrical.rmse") < 0.8 * 0.01  # the meters' sigma
    assert chip.figure("mine.target") == "qemu://cortex-m4"
    assert chip.figure("paper.target") == "local"
    assert chip.figure("mine.rmse.p") == pytest.approx(laptop.figure("mine.rmse.p"), rel=1e-3)
    assert "mine.instructions.max" in printed["gridloop run budget.toml"]
    assert Path("firmware/build/firmware.elf").exists()
