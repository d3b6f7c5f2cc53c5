"""Measures the accuracy figures of docs/case-studies/nordic.md.

    python -m benchmarks.nordic_accuracy [FIRST_SEED]

It prints each estimator's total vector error (TVE) over ten seeds. It then trips every line in turn
without a report, and prints how soon `improved` names it.
"""

import sys

import pandas as pd

import gridloop
from benchmarks.support import swept

AFTER_THE_TRIP = {"warmup": 2.05}
LOAD_NOISE = {"plant.load_noise": 0.01}
CASES = {
    "steady": ("nordic/steady", {}),
    "steady, load noise": ("nordic/steady", LOAD_NOISE),
    "light trip": ("nordic/trip-light", AFTER_THE_TRIP),
    "light trip, not reported": ("nordic/topology-light", AFTER_THE_TRIP),
    "heavy trip": ("nordic/trip-heavy", AFTER_THE_TRIP),
    "heavy trip, not reported": ("nordic/topology-heavy", AFTER_THE_TRIP),
    "heavy trip, load noise": ("nordic/trip-heavy", AFTER_THE_TRIP | LOAD_NOISE),
}
"""Each case's scenario and overrides."""
WITHOUT_PAPER = {"estimators.paper.enabled": False}
IMPROVED_ALONE = WITHOUT_PAPER | {
    "estimators.wls.enabled": False,
    "estimators.tuned": {"kind": "pmu-kalman", "enabled": False},  # only `nordic/field` has it
}


def mean_tve(first_seed=1, overrides=None, seeds=10):
    """Return the mean TVE in per cent, with a row for each case and a column for each estimator."""
    means = {}
    for case, (scenario, case_overrides) in CASES.items():
        all_overrides = case_overrides | (overrides or {})
        table = swept(scenario, None, all_overrides, seeds=seeds, seed=first_seed)
        means[case] = table.groupby("estimator")["tve.mean"].mean()
    return 100 * pd.DataFrame(means).T


def line_names(scenario):
    """Return the branches that join buses of one voltage level."""
    base_voltage = {
        signal.place: signal.phasor.scale
        for signal in scenario.signals
        if signal.role == "magnitude"
    }
    return [
        name
        for name, branch in scenario.model.options.branches.items()
        if base_voltage[branch.from_bus] == base_voltage[branch.to_bus]
    ]


def line_trips(seed=1, every=1):
    """Return a row of scores for the unreported trip of each line, or of one line in `every`.

    A run has the status `aborted` if its trip splits the grid or makes it lose synchronism.
    """
    scenario = gridloop.load("nordic/topology-light")
    lines = line_names(scenario)
    return swept(scenario, {"events.0.element": lines[::every]}, IMPROVED_ALONE, seed=seed)


def main(first_seed):
    print(mean_tve(first_seed).round(4))
    trips = line_trips(first_seed)
    passed = trips["status"] == "passed"
    print(trips.loc[~passed, ["events.0.element", "reason"]].to_string())
    print(f"{passed.sum()} of {len(trips)} trips leave the grid stable and connected.")
    print("The number of trips that are named after each delay, in seconds:")
    delays = trips.loc[passed, "topology.identification_delay.max"]
    print(delays.round(3).value_counts(dropna=False))


if __name__ == "__main__":
    main(first_seed=int(sys.argv[1]) if len(sys.argv) > 1 else 1)
