"""Measures the wind turbine's estimators under field conditions, over ten seeds.

    python -m benchmarks.wtg_field [FIRST_SEED]

It prints the first two tables in docs/case-studies/wtg.md.
"""

import sys
from collections import defaultdict

import numpy as np
import pandas as pd

from benchmarks.field import figures_of, pooled, runs_of

ANEMOMETER = "wind_speed"
ALONE = {
    "estimators.paper.enabled": False,
    "estimators.tuned": {"kind": "wtg-wls", "enabled": False},  # only `wtg/field` has it
}
WITH_READINGS = {"estimators.readings": {"kind": "passthrough"}}
SHORT = {"duration": 300}


def stuck(start, end):
    return {"faults": [{"channels": ANEMOMETER, "kind": "stuck", "start": start, "end": end}]}


def drift(rate, start, end):
    fault = {"channels": ANEMOMETER, "kind": "drift", "size": rate, "start": start, "end": end}
    return {"faults": [fault]}


FAULTS = {
    "turbulent, stuck": ("wtg/turbulent", stuck(100, 500)),
    "noise, drift 0.001": ("wtg/noise", drift(0.001, 50, 250)),
    "noise, drift -0.0003": ("wtg/noise", drift(-0.0003, 0, 250)),
    "field, stuck": ("wtg/field", SHORT | stuck(0, 200)),
    "field, drift 0.001": ("wtg/field", SHORT | drift(0.001, 50, 250)),
}


def ratios_to_raw(scores):
    """Return each signal's RMSE over the raw RMSE, pooled over the scores of several runs."""
    estimated = pd.DataFrame(run["rmse"] for run in scores)
    raw = pd.DataFrame(run["raw"]["rmse"] for run in scores)
    return np.sqrt((estimated**2).mean() / (raw**2).mean())


def field_figures(first_seed):
    """Return the figures of `wtg/field`, with a column for each estimator."""
    figures = defaultdict(list)
    scores = defaultdict(list)
    for run in runs_of("wtg/field", WITH_READINGS, first_seed):
        for name in run.summary["estimators"]:
            figures[name].append(figures_of(run, name))
            scores[name].append(run.summary["estimators"][name])
    columns = {}
    for name in figures:
        nees = pd.DataFrame(run["consistency"]["nees"] for run in scores[name]).mean()
        by_signal = [ratios_to_raw(scores[name]).add_prefix("/ raw: "), nees.add_prefix("NEES: ")]
        columns[name] = pd.concat([pooled(figures[name]), *by_signal])
    return pd.DataFrame(columns)


def fault_figures(scenario, overrides, first_seed=1, seeds=10):
    """Return the figures of `improved` with a faulty anemometer."""
    figures = []
    scores = []
    delays = []
    for run in runs_of(scenario, ALONE | overrides, first_seed, seeds):
        score = run.summary["estimators"]["improved"]
        scores.append(score)
        of_anemometer = {
            "wind within 3 sigma": score["consistency"]["within_3_sigma"][ANEMOMETER],
            "steps named": score["detection"]["identification_rate"],
        }
        figures.append(figures_of(run, "improved", faulty=[ANEMOMETER]) | of_anemometer)
        steps = run.steps("improved")
        faulty = steps[steps["faulty"].map(len) > 0]
        named = faulty[[ANEMOMETER in suspects for suspects in faulty["suspects"]]]
        delays.append(named["time"].min() - overrides["faults"][0]["start"])
    return {
        **pooled(figures),
        "worst sound channel / raw": ratios_to_raw(scores).drop(ANEMOMETER).max(),
        "runs named": np.isfinite(delays).sum(),
        "median delay": pd.Series(delays).median(),
    }


def main(first_seed=1):
    faults = {name: fault_figures(*case, first_seed) for name, case in FAULTS.items()}
    for table in (field_figures(first_seed), pd.DataFrame(faults)):
        print(table.to_string(float_format="{:.4g}".format), end="\n\n")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1)
