"""Compares the loop of `microgrid/secondary-control` with simpler ones, for its guide.

    python -m benchmarks.secondary_control [FIRST_SEED] [SEEDS]

It prints the voltage's figures for each way of control, and what each does to the estimator.
"""

import sys

import pandas as pd

from benchmarks.field import figures_of, pooled, runs_of

SCENARIO = "microgrid/secondary-control"
RAW = {
    "estimators.improved.enabled": False,
    "estimators.raw.kind": "passthrough",
    "control.estimator": "raw",
}
WITHOUT_OPTION = {"estimators.improved.set_points": []}
FIXED = {"control.kind": "pi", "control.inputs": "bus.4.v", "control.outputs": "converter.*.vref"}
# At the initial loads, a vref of 117.9 V gives a mean of 110 V, and bus 4 then has 109.74 V.
VARIANTS = {
    "droop alone": WITHOUT_OPTION | {"control.enabled": False},
    "fixed vref": RAW | FIXED | {"control.reference": 110.0, "control.bias": 117.9},
    "truth": RAW | {"control.ideal": True},
    "estimate": {},
    "raw meter": RAW | {"control.inputs": "bus.4.v", "control.reference": 109.74},
    "without set_points": WITHOUT_OPTION,
}
VOLTAGE_FIGURES = ("share_outside", "rms", "worst_excursion", "disturbances", "unsettled")


def measure(overrides, first_seed, seeds):
    """Return the means over the seeds, and the median of their longest settling times."""
    voltages = []
    estimates = []
    for run in runs_of(SCENARIO, overrides, first_seed, seeds):
        voltages.append(run.summary["control"]["objectives"]["voltage"])
        if "improved" in run.summary["estimators"]:
            estimates.append(figures_of(run, "improved"))
    table = pd.DataFrame(voltages)
    figures = table[list(VOLTAGE_FIGURES)].mean()
    figures["largest share_outside"] = table["share_outside"].max()
    figures["settling_time"] = table["settling_time"].astype(float).fillna(float("inf")).median()
    return pd.concat([figures, pooled(estimates)]) if estimates else figures


def main(first_seed="101", seeds="10"):
    columns = {
        name: measure(overrides, int(first_seed), int(seeds))
        for name, overrides in VARIANTS.items()
    }
    print(pd.DataFrame(columns).to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main(*sys.argv[1:])
