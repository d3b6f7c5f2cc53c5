"""What the docs promise of `improved` on the DC microgrid, with fewer seeds than the benchmark."""

import pytest

from benchmarks.microgrid_accuracy import WITH_TUNED, errors

pytestmark = pytest.mark.acceptance


@pytest.mark.parametrize("loss", [0.0, 0.1])
def test_it_is_more_accurate_than_the_tuned_filter_which_beats_the_model_alone(loss):
    overrides = WITH_TUNED | {"estimators.paper.enabled": False, "links.adaptive.loss": loss}
    rmse = errors("steps", overrides=overrides, seeds=3)
    assert rmse["tuned"] <= rmse["blind"] / 4
    assert rmse["improved"] <= 0.6 * rmse["tuned"]
