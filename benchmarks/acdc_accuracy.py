"""Measures the AC/DC estimators' accuracy over five seeds, for docs/case-studies/acdc.md.

python -m benchmarks.acdc_accuracy [FIRST_SEED]
"""

import sys
from tempfile import TemporaryDirectory

import numpy as np

import gridloop
from benchmarks.support import swept
from gridloop.scenarios.papers.acdc.measures import TUNED_VARIANCE, step_response

WITHOUT_WLS = {"record": ["bus.*.v_*", "bus.*.v"], "estimators.wls.enabled": False}
IMPROVED_ALONE = WITHOUT_WLS | {"estimators.paper.enabled": False}
TUNED = {"estimators.tuned": {"kind": "acdc-kalman", "process_variance": TUNED_VARIANCE}}
PMU_BUSES = ["1", "3", "5", "7", "9", "11", "13", "14"]
MEASUREMENTS = 120


def baseline(first_seed=1, seeds=5, overrides=None):
    """Return a row for each estimator, with the RMSE of each group of signals.

    The column `within` is the least share of any output's errors that lie within 3 sigma.
    """
    overrides = WITHOUT_WLS | (overrides or {})
    table = swept("acdc/baseline", None, overrides, seeds=seeds, seed=first_seed)
    means = table.groupby("estimator").mean(numeric_only=True)
    within = means.filter(like="within_3_sigma").min(axis=1)
    return means.filter(regex=r"groups\..*\.rmse").assign(within=within)


def spikes(first_seed=1, seeds=5, overrides=None):
    """Return the lowest identification rate of any channel, and the rate of false flags."""
    overrides = IMPROVED_ALONE | (overrides or {})
    table = swept("acdc/bad-data", None, overrides, seeds=seeds, seed=first_seed)
    # These have a row for each seed and a column for each channel.
    faulty = table.filter(regex=r"channels\..*faulty_steps").to_numpy()
    rates = table.filter(regex=r"channels\..*identification_rate").fillna(0).to_numpy()
    assert faulty.shape[1] == MEASUREMENTS
    pooled_rates = np.nansum(rates * faulty, axis=0) / np.nansum(faulty, axis=0)
    return pooled_rates.min(), table["detection.false_flag_rate"].mean()


def recovery(first_seed=1, seeds=5):
    """Return the seconds from the step until the error stays within twice its earlier level."""
    overrides = IMPROVED_ALONE | {
        "estimators.pece.enabled": False,
        "estimators.diagonal.enabled": False,
        "duration": 23.1,
    }
    options = {"target": "inline", "report": False}
    with TemporaryDirectory() as out:
        runs = [
            gridloop.run("acdc/step", overrides, seed=seed, out=f"{out}/{seed}", **options)
            for seed in range(first_seed, first_seed + seeds)
        ]
        return step_response(runs, "improved").recovery


def pmu_losses(first_seed=1, seeds=5):
    """Return the coverage and the RMSE, with a row for each PMU that is lost.

    It is lost from the start, so that the filter's memory cannot help.
    """
    overrides = IMPROVED_ALONE | {"duration": 3, "faults.0.start": 0, "events.0.at": 1.5}
    lost = {"faults.0.channels": [f"@{bus}" for bus in PMU_BUSES]}
    table = swept("acdc/pmu-loss", lost, overrides, seeds=seeds, seed=first_seed)
    return table.groupby("faults.0.channels")[["coverage", "groups.v_ac.rmse"]].mean()


if __name__ == "__main__":
    first = int(sys.argv[1]) if len(sys.argv) > 1 else 1
    print(baseline(first, overrides=TUNED | {"estimators.wls.enabled": True}).to_string())
    print("Lowest identification rate, and rate of false flags:", *spikes(first))
    print("Recovery from the step:", recovery(first), "s")
    print(pmu_losses(first))
