"""Measures the estimators of the 33-bus feeder under field conditions, over ten seeds.

    python -m benchmarks.ieee33_field [FIRST_SEED]

It prints the figures in docs/case-studies/ieee33.md.
"""

import sys

import pandas as pd

from benchmarks.field import field_table, figures_of, pooled, runs_of

IMPROVED_ALONE = {f"estimators.{name}.enabled": False for name in ("paper", "isolated", "wls")}
SHORT = {"duration": 300.0}
WRONG_EFFICIENCY = {"model.batteries.alpha.ac_efficiency": 0.94}
EFFICIENCY_TOLERANCE = {"parameters": {"batteries.alpha.ac_efficiency": 0.02}, "scale": 0.0}
LINE_SIGMA = 0.03 / 3**0.5  # that of errors which are uniform up to 3 %
CHANGES = {
    "efficiency 0.94": WRONG_EFFICIENCY | {"mismatch": EFFICIENCY_TOLERANCE},
    "lines off by 3 %": {"mismatch.parameters": {"branches.*.[rx]": LINE_SIGMA}},
}
"""Changes to `ieee33/noise`, each with its tolerance stated."""


def changed_figures(changes, first_seed):
    """Return the pooled figures of `improved`, and the worst ratio of a signal's error to raw."""
    figures = []
    worst_ratio = 0.0
    for run in runs_of("ieee33/noise", IMPROVED_ALONE | SHORT | changes, first_seed):
        figures.append(figures_of(run, "improved"))
        ratios = run.summary["estimators"]["improved"]["rmse_ratio"]
        worst_ratio = max(worst_ratio, *ratios.values())
    return pd.concat([pooled(figures), pd.Series({"worst signal / raw": worst_ratio})])


def main(first_seed=1):
    changed = {name: changed_figures(changes, first_seed) for name, changes in CHANGES.items()}
    for table in (pd.DataFrame(changed), field_table("ieee33/field", first_seed=first_seed)):
        print(table.to_string(float_format="{:.4g}".format), end="\n\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
