"""The search by which the published methods are tuned."""

from benchmarks.tuning.search import Search, tune


def search_of(grid):
    return Search(
        scenario="wtg/noise",
        estimator={"kind": "wtg-wls"},
        grid=grid,
        figures=["groups.electrical.rmse"],
        overrides={"duration": 30},
        seeds=1,
    )


def test_it_mends_a_bad_value_and_keeps_a_good_one():
    # By the Gauss-Markov theorem, the true sigmas are the best weights.
    grid = {"sigma_factors.p": [0.01, 1], "sigma_factors.u_rms": [1, 100], "correction": [0]}
    best = tune(search_of(grid), say=lambda line: None)
    assert best == {"sigma_factors.p": 1, "sigma_factors.u_rms": 1, "correction": 0}
