"""What the docs promise of `improved` on the AC/DC microgrid."""

import pytest

from benchmarks.acdc_accuracy import baseline, pmu_losses, recovery, spikes

pytestmark = pytest.mark.acceptance


def test_it_is_more_accurate_and_honest():
    figures = baseline(seeds=2, overrides={"duration": 30})
    assert (figures.loc["improved"] <= 0.7 * figures.loc["paper"]).drop("within").all()
    assert figures.loc["improved", "within"] >= 0.98


def test_it_finds_errors_of_10_sigma_on_every_channel():
    least_named, false_flags = spikes()
    print(least_named, false_flags)
    assert least_named >= 0.95 and false_flags < 0.001


def test_it_recovers_from_the_step():
    print(seconds := recovery())
    assert seconds <= 0.1


def test_it_survives_the_loss_of_any_one_pmu():
    losses = pmu_losses(seeds=1)
    assert (losses["coverage"] == 1).all() and losses["groups.v_ac.rmse"].max() < 5e-4
