"""Tunes the wind turbine paper's method, `wtg-wls`.

    python -m benchmarks.tuning.wtg [exact] [turbulent] [field]

The electrical equations are exact, so the stated sigmas are the best weights of those channels.
`half_cost` only moves the test's limit, as `alpha` does.
"""

from benchmarks.tuning.search import Search, main

FACTORS = [1, 0.1, 0.3, 0.6, 1.5, 3, 10, 30]
GRID = {
    "alpha": [0.05, 0.3, 1e-3, 1e-6, 1e-12],
    "correction": [0.01, 0, 0.003, 0.03],
    "sigma_factors.pitch": FACTORS,
    "sigma_factors.wind_speed": FACTORS,
    "sigma_factors.rotor_speed": FACTORS,
    "tolerance": [0.01, 1e-4, 0.1, 1],
}


def search_in(scenario, seeds):
    return Search(
        scenario=scenario,
        estimator={"kind": "wtg-wls"},
        grid=GRID,
        figures=["groups.mechanical.rmse", "groups.electrical.rmse"],
        overrides={"duration": 200},
        seeds=seeds,
    )


SEARCHES = {
    "exact": search_in("wtg/noise", seeds=2),
    "turbulent": search_in("wtg/turbulent", seeds=4),
    # The lasting errors are drawn once in a run, so this search needs more seeds.
    "field": search_in("wtg/field", seeds=8),
}

if __name__ == "__main__":
    main(SEARCHES)
