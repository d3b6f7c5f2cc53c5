"""Tunes the DC microgrid paper's filter and its two rivals, for docs/case-studies/microgrid.md.

    python -m benchmarks.tuning.microgrid [SEARCH]...

`exact` and `field` tune the adaptive nodes' filter in `microgrid/steps` and `microgrid/field`.
The searches that end in `-static` and `-periodic` tune the rivals on the same grids and seeds.
"""

import gridloop
from benchmarks.tuning.search import Search, main

NOISE_GRID = {
    "input_noise": [0.0, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0],
    "process_scale": [1.0, 1e-4, 1e-2, 0.1, 10.0, 100.0],
    "measurement_scale": [1.0, 0.01, 10.0, 100.0, 1e3, 1e4],
    "period": [1e-4, 1e-3],
}
POCS_GRID = {
    "pocs": [True, False],
    "bandwidth": [60.0, 20.0, 180.0],
    "window": [0.128, 0.032, 0.512],
    "iterations": [10, 100],
}
FILTERS = {
    "adaptive": ({"kind": "sod-kalman"}, NOISE_GRID | POCS_GRID),
    "static": ({"kind": "sod-kalman", "pocs": False}, NOISE_GRID),
    "periodic": ({"kind": "periodic-kalman"}, {"hold": [False, True]} | NOISE_GRID),
}
"""The filter of each set of nodes, and the values to try."""


def search(scenario, nodes="adaptive", **other_values):
    """Return the search for the filter of one set of nodes, with the other nodes switched off."""
    estimator, grid = FILTERS[nodes]
    overrides = {f"sensors.{name}.enabled": name == nodes for name in FILTERS}
    for name in gridloop.load(scenario).estimators:
        overrides[f"estimators.{name}.enabled"] = name == nodes.replace("adaptive", "paper")
    return Search(
        scenario=scenario,
        estimator=estimator | {"sensors": [nodes]},
        grid=grid | other_values,
        figures=["groups.state.rmse"],
        overrides=overrides,
        seeds=3,
    )


SEARCHES = {
    "exact": search("microgrid/steps"),
    "exact-static": search("microgrid/steps", "static"),
    "exact-periodic": search("microgrid/steps", "periodic"),
    "field": search("microgrid/field"),
    "field-static": search("microgrid/field", "static"),
    "field-periodic": search("microgrid/field", "periodic"),
    "lorawan": search("microgrid/rare-steps"),
    "lorawan-static": search("microgrid/rare-steps", "static"),
    # Over so slow a link, neither holding nor input noise helps without the other.
    "lorawan-periodic": search("microgrid/rare-steps", "periodic", hold=[True]),
    "settling": search("microgrid/settling"),
}

if __name__ == "__main__":
    main(SEARCHES)
