"""Tunes the Nordic grid paper's method, `pmu-kalman`.

    python -m benchmarks.tuning.nordic [exact] [field]

`topology_factor` changes no estimate. A factor on all sigmas would only rescale the other options.
"""

from benchmarks.tuning.search import Search, main

GRID = {
    "gamma": [4, 1, 2, 3, 8, 1000],
    "process_variance": [0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2],
    "current_sigma_factor": [1, 0.3, 3, 10, 17, 30],
    "penalty": [1e-3, 1e-5, 0.1],
    "process_factor": [1, 0, 10],
    "initial_variance": [1e-4, 1e-6, 1e-2],
}


def search_in(scenario, seeds):
    return Search(
        scenario=scenario,
        estimator={"kind": "pmu-kalman"},
        grid=GRID,
        figures=["tve.mean"],
        seeds=seeds,
    )


SEARCHES = {
    "exact": search_in("nordic/trip-heavy", seeds=2),
    "field": search_in("nordic/field", seeds=3),
}

if __name__ == "__main__":
    main(SEARCHES)
