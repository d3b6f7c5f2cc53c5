"""Tunes the AC/DC paper's filter, for the exact and the field scenario.

    python -m benchmarks.tuning.acdc [exact] [field] [exact-pece] [field-pece]

PECE replaces the process noise and has other parameters, so it has searches of its own. They start
from the best filter with fixed process noise, and run on the same frames as that one did.
"""

from benchmarks.tuning.search import Search, main

FIGURES = ["groups.v_ac.rmse", "groups.v_dc.rmse", "groups.i_dc.rmse"]
RECORD = {"record": ["bus.*.v_*", "bus.*.v"]}
EXACT = {
    "scenario": "acdc/baseline",
    "figures": FIGURES,
    "overrides": RECORD | {"duration": 20},
    "seeds": 2,
}
FIELD = {
    "scenario": "acdc/field",
    "figures": FIGURES,
    "overrides": RECORD | {"duration": 5, "events.0.at": 3},
    "seeds": 4,
}
FIELD_FIXED = {"lasting_as_noise": True, "process_variance": 1e-4, "dc_process_variance": 1e-8}

# With fixed process noise, `noise_scale` does only what the process noise and the threshold can.
SEARCHES = {
    "exact": Search(
        estimator={"kind": "acdc-kalman"},
        grid={
            "process_variance": [1e-6, 1e-8, 1e-9, 1e-10, 1e-11],
            "dc_process_variance": [1e-6, 1e-8, 1e-9, 1e-10, 1e-11],
            "threshold": [4.5, 3, 1000],
        },
        **EXACT,
    ),
    "field": Search(
        estimator={"kind": "acdc-kalman"},
        grid={
            "lasting_as_noise": [False, True],
            "threshold": [4.5, 3, 1000],
            "process_variance": [1e-6, 1e-2, 1e-4, 1e-8, 1e-10],
            "dc_process_variance": [1e-6, 1e-4, 1e-8, 1e-10],
        },
        **FIELD,
    ),
    "exact-pece": Search(
        estimator={"kind": "acdc-kalman", "process_variance": 1e-9},
        grid={"noise_scale": [1, 1.25, 1.5, 2], "pece": ["full", "diagonal"], "window": [500, 250]},
        **EXACT,
    ),
    "field-pece": Search(
        estimator={"kind": "acdc-kalman", "threshold": 1000, **FIELD_FIXED},
        grid={"noise_scale": [1, 0.3, 0.1], "pece": ["full", "diagonal"], "window": [100, 25]},
        **FIELD,
    ),
}

if __name__ == "__main__":
    main(SEARCHES)
