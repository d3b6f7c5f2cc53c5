"""What the docs promise of `improved` on the DC microgrid, over fewer seeds than the benchmark's."""

import pytest

from benchmarks.microgrid_accuracy import errors

pytestmark = pytest.mark.acceptance


@pytest.mark.parametrize(("case", "most"), [("wifi", 0.7), ("lossy", 0.5)])
def test_the_error(case, most):
    found = errors(case, seeds=4)
    assert found["improved"] <= min(most * found["paper"], found["blind"] / 3)
