"""Measures the AC/DC estimators under field conditions over ten seeds, for the case study.

    python -m benchmarks.acdc_field [FIRST_SEED]

It runs `acdc/field`, and then short runs of `acdc/baseline` in which some channels have a wrong
gain. Those channels state a tolerance, but no lasting error is drawn for them.
"""

import sys

import pandas as pd

from benchmarks.field import field_table, figures_of, pooled, runs_of
from gridloop.core.signals import matching

IMPROVED_ALONE = {"estimators.paper.enabled": False, "estimators.wls.enabled": False}
GAINS = {  # the channels, their gain and their stated ratio_sigma
    "AC voltages": ("bus.[1359].?.v_*", 1.003, 0.005 / 3),
    "modulation": ("converter.1.*", 1.005, 0.002),
}
DURATION = 12.0  # s


def gain_overrides(name, start=0.0, duration=DURATION):
    """Return the overrides that give `acdc/baseline` one of `GAINS` from this time on."""
    channels, factor, sigma = GAINS[name]
    return IMPROVED_ALONE | {
        "duration": duration,
        "mismatch.scale": 0,
        "sensors.pmus.ratio_sigma": {channels: sigma},
        "faults": [{"channels": channels, "kind": "gain", "factor": factor, "start": start}],
    }


def gain_figures(run, name):
    """Return a run's figures over the sound signals, and the worst of them against its meter."""
    ratios = run.summary["estimators"]["improved"]["rmse_ratio"]
    faulty = matching(GAINS[name][0], list(ratios))
    worst = max(ratio for signal, ratio in ratios.items() if signal not in faulty)
    return figures_of(run, "improved", faulty) | {"worst signal / raw": worst}


def gain_table(first_seed=1, seeds=10):
    """Return the pooled figures of `improved`, with a column for each gain and its start."""
    columns = {}
    for name in GAINS:
        for start in (0.0, DURATION / 2):
            runs = runs_of("acdc/baseline", gain_overrides(name, start), first_seed, seeds)
            columns[f"{name} from {start:g} s"] = pooled([gain_figures(run, name) for run in runs])
    return pd.DataFrame(columns)


if __name__ == "__main__":
    first = int(sys.argv[1]) if len(sys.argv) > 1 else 1
    print(field_table("acdc/field", first_seed=first).to_string(float_format="{:.4g}".format))
    print(gain_table(first).to_string(float_format="{:.4g}".format))
