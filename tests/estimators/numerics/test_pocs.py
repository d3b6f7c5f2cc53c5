"""Signal reconstruction by projections onto convex sets, against signals known in closed form."""

import numpy as np
import pytest

from benchmarks.microgrid_pocs import SINE, SPACING, TIMES, errors, sampled
from gridloop.estimators.numerics.pocs import Pocs, reconstruct


def test_the_offline_form_converges_to_a_band_limited_signal_between_its_events():
    centred = TIMES + SPACING / 2  # so that the cosines are band-limited within the record too
    signal = 8 * np.cos(2 * np.pi * 2.5 * centred) + 3 * np.cos(2 * np.pi * 6 * centred)
    held, half_widths = sampled(signal)
    result = reconstruct(held, half_widths, spacing=SPACING, bandwidth=8.0, iterations=2000)
    assert np.abs(held - signal).max() > 0.9
    assert result == pytest.approx(signal, abs=1e-6)


def test_ten_offline_iterations_remove_most_of_the_error_of_holding_a_sine():
    found = errors(SINE, bandwidth=20.0)
    assert found["offline"] < found["hold"] / 3


def test_the_window_with_its_default_bandwidth_follows_a_sine_better_than_holding():
    found = errors(SINE, bandwidth=60.0)
    assert found["window"] < 0.9 * found["hold"]


def test_after_a_silent_window_each_channel_has_its_held_value():
    pocs = Pocs(np.array([3.0, -1.0]), window=0.128, bandwidth=20.0, iterations=10)
    pocs.add(0, 0.01, 5.0, delta=1.0)
    assert pocs.present(1.0) == pytest.approx([5.0, -1.0])
