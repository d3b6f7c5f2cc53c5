"""Tunes the battery paper's holistic filter, for the 33-bus feeder.

    python -m benchmarks.tuning.ieee33 [exact] [field] [field-full-rate]

The results are the estimator `tuned` of `ieee33/field` and of the paper's page.
"""

from benchmarks.tuning.search import Search, main

ERRORS = ["groups.soc.rmse", "groups.vm.rmse"]
# Most of a run's error comes from its draw of the lasting errors. So many seeds at a fifth of the
# rate tell more than a few at the full rate.
EVERY_5_S = {"plant.step": 5, "sensors.grid.rate": 0.2, "sensors.batteries.rate": 0.2}

SEARCHES = {
    # The published covariances are the true ones here, so only values near them are tried.
    "exact": Search(
        scenario="ieee33/noise",
        estimator={"kind": "holistic"},
        grid={
            "process_noise": [5e-5, 1.5e-5, 1.5e-4],
            "rc_noise": [0.0, 0.003],
            "soc_sigma": [0.0, 0.001],
            "battery_sigma_scale": [1.0, 0.5, 2.0],
            "vm_sigma_scale": [1.0, 0.5, 2.0],
            "correct_bad_data": [True, False],
        },
        figures=ERRORS,
        overrides=EVERY_5_S,
    ),
    "field": Search(
        scenario="ieee33/field",
        estimator={"kind": "holistic"},
        grid={
            "correct_bad_data": [True, False],
            "rc_noise": [0.0, 0.03, 0.1, 0.3, 1.0, 3.0],
            "battery_sigma_scale": [1.0, 0.5, 2.0, 4.0],
            "soc_sigma": [0.035, 0.006, 0.015, 0.08],
            "vm_sigma_scale": [1.0, 0.5, 2.0],
            "process_noise": [5e-5, 5e-6, 5e-4, 5e-3, 5e-2],
        },
        figures=ERRORS,
        overrides=EVERY_5_S,
        seeds=10,
    ),
    # The search above raises the process noise for a gain of 2 %. At the full rate that doubles
    # the error of the SOC, so this second search has the last word on that option.
    "field-full-rate": Search(
        scenario="ieee33/field",
        estimator={"kind": "holistic", "rc_noise": 1.0, "battery_sigma_scale": 2.0},
        grid={"process_noise": [5e-5, 5e-3]},
        figures=ERRORS,
    ),
}

if __name__ == "__main__":
    main(SEARCHES)
