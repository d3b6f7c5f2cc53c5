"""The profile of passing clouds, against the closed forms of its statistics."""

import numpy as np
import pytest

from gridloop.core.randomness import Streams
from gridloop.plants.base import Surroundings
from gridloop.plants.inputs.clouds import Clouds
from gridloop.plants.inputs.profiles import curve_of
from gridloop.plants.inputs.ranges import expected_range

TIMES = np.arange(0.0, 900.0)


def curve(bus="18", seed=1, duration=900.0, **options):
    surroundings = Surroundings(duration=duration, streams=Streams(seed))
    return curve_of(("pv_mw", bus), Clouds(peak=2, **options), surroundings)


def test_the_sun_and_the_shade_have_their_shares_of_the_time():
    output = curve(duration=3e5, sunny=90, shaded=30, edge=10, depth=0.5)(np.arange(0.0, 3e5))
    cycle = 90 + 30 + 2 * 10
    assert np.mean(output == 2) == pytest.approx(90 / cycle, rel=0.03)
    assert 1 - output.mean() / 2 == pytest.approx(0.8 * 0.5 * (30 + 10) / cycle, rel=0.05)
    assert np.abs(np.diff(output)).max() == pytest.approx(2 * 0.5 / 5, rel=0.05)


def test_plants_under_one_sky_see_the_same_clouds_after_their_lag():
    upwind = curve()(TIMES)
    assert curve("33", lag=40)(TIMES)[40:] == pytest.approx(upwind[:-40])
    assert curve(duration=5000.0)(TIMES) == pytest.approx(upwind)
    assert curve(sky="far")(TIMES) != pytest.approx(upwind)
    assert curve(seed=2)(TIMES) != pytest.approx(upwind)


def test_the_forecast_knows_nothing_of_the_drawn_clouds():
    for seed in (1, 2):
        assert expected_range(Clouds(peak=2), curve(seed=seed), 900.0) == pytest.approx((0.4, 2))
