"""One seed of `benchmarks.nordic_fault` meets the targets of the case study."""

import numpy as np

from benchmarks.nordic_fault import MISMATCH, misses, outcome


def test_with_an_exact_model():
    result = outcome({"duration": 2.0}, seed=21)
    assert not misses(result, mismatched=False)
    assert 0.5 < result.nees("delta") < 2 and 0.5 < result.nees("w") < 2
    assert result.rmse("delta", "baseline") > np.radians(0.5)
    assert not result.steps["alarm"].any() and not result.steps["model_alarm"].any()


def test_with_wrong_parameters():
    result = outcome(MISMATCH | {"duration": 3.0}, seed=21)
    assert not misses(result, mismatched=True)
    assert 0.3 < result.nees("delta") < 3
