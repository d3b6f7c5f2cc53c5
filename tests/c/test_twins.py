"""The two estimators in C beside their Python twins, in whole runs."""

import pytest

from benchmarks.c_estimators import (
    CASES,
    QEMU,
    largest_difference,
    other_verdicts,
    rmse_changes,
    side_by_side,
)
from gridloop.scenarios.c_kinds import C_KINDS
from tests.support import tool


@pytest.mark.acceptance
@pytest.mark.parametrize("title", ["wtg/lossy", "ieee33/lossy"])
def test_they_match_in_double_precision_and_on_the_cortex_m4(title):
    tool("arm-none-eabi-gcc")
    tool("qemu-system-arm")
    case = CASES[title]
    case = case._replace(overrides={**case.overrides, "duration": 60.0})
    run = side_by_side(case, 1, "run", double={}, single={"target": QEMU})
    assert run.passed
    assert largest_difference(run, "double") < 1e-9 < largest_difference(run, "single")
    assert rmse_changes(run, "single").max(skipna=False) < 0.01
    assert other_verdicts(run, "double") == other_verdicts(run, "single") == 0
    source = C_KINDS[f"{case.twin['kind']}-c"].source
    assert (run.path / "code" / "double" / source.name).read_bytes() == source.read_bytes()
