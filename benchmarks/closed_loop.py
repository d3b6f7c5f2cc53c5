"""Measures the bundled closed loops over many seeds, and as their link and meters get worse.

    python -m benchmarks.closed_loop SCENARIO [seeds|sweep] [FIRST_SEED] [SEEDS]

`seeds` compares the open loop with control from the truth and from the estimate. `sweep` runs the
sweep that the scenario's guide shows. The figures are those of the guides.
"""

import sys
from dataclasses import dataclass
from tempfile import TemporaryDirectory

import pandas as pd

import gridloop
from benchmarks.support import swept
from gridloop.core.paths import flatten


@dataclass(frozen=True)
class Case:
    objective: str
    vary: dict
    """The axes of the sweep."""
    least_outside: float = 0.0
    """The share of the time for which each seed's open loop must be outside the band."""
    least_removed: tuple[float, float] = (0.0, 0.0)
    """The share of that which control must remove in each seed: with the truth, and without."""


CASES = {
    "ieee33/voltage-control": Case(
        objective="voltage",
        vary={
            "links.wan.loss": [0, 0.5, 0.9],
            "links.wan.mean": [0.2, 5, 10],
            "faults.0.enabled": [False, True],
        },
        least_outside=0.2,
        least_removed=(0.9, 0.8),
    ),
    "microgrid/secondary-control": Case(
        objective="voltage",
        vary={
            "links.commands.loss": [0, 0.9],
            "links.commands.mean": [0.01, 0.1, 0.2],
            "faults.0.enabled": [False, True],
        },
    ),
}
LOOPS = {
    "open": {"control.enabled": False},
    "truth": {"control.ideal": True},
    "estimate": {},
}
FIGURES = ("share_outside", "worst_excursion", "rms", "settling_time")


def figures_of(scenario, seed, overrides):
    """Return one run's figures for the case's objective."""
    with TemporaryDirectory() as out:
        run = gridloop.run(scenario, overrides, seed=seed, target="inline", report=False, out=out)
        scores = run.summary["control"]["objectives"][CASES[scenario].objective]
    return {figure: scores[figure] for figure in FIGURES}


def seed_table(scenario, seeds, overrides=None):
    """Return a row for each seed, with columns such as `open.share_outside`."""
    rows = {
        seed: flatten(
            {
                loop: figures_of(scenario, seed, (overrides or {}) | changes)
                for loop, changes in LOOPS.items()
            }
        )
        for seed in seeds
    }
    table = pd.DataFrame(rows, dtype=float).T
    for loop in ("truth", "estimate"):
        table[f"{loop}.removed"] = 1 - table[f"{loop}.share_outside"] / table["open.share_outside"]
    return table


def missed_targets(scenario, table):
    """Return the columns of `seed_table` in which some seed misses the case's target."""
    case = CASES[scenario]
    targets = {
        "open.share_outside": case.least_outside,
        "truth.removed": case.least_removed[0],
        "estimate.removed": case.least_removed[1],
    }
    return [column for column, least in targets.items() if not (table[column] >= least).all()]


def sweep_table(scenario, first_seed, seeds):
    """Return the mean figures at each point of the case's sweep, and the estimators' alarms."""
    case = CASES[scenario]
    table = swept(scenario, case.vary, {}, seed=first_seed, seeds=seeds)
    columns = {f"control.objectives.{case.objective}.{figure}": figure for figure in FIGURES}
    columns["detection.detection_rate"] = "detection_rate"
    means = table.groupby([*case.vary, "estimator"])[table.columns.intersection(columns)].mean()
    return means.rename(columns=columns)


def main(scenario="", part="seeds", first_seed=101, seeds=10):
    if scenario not in CASES or part not in ("seeds", "sweep"):
        sys.exit(f"{__doc__}\nThe scenarios are: {', '.join(CASES)}.")
    first_seed, seeds = int(first_seed), int(seeds)
    if part == "sweep":
        print(sweep_table(scenario, first_seed, seeds).to_string(float_format="{:.4g}".format))
        return
    table = seed_table(scenario, range(first_seed, first_seed + seeds))
    spread = table.agg(["mean", "min", "max"])
    print(pd.concat([table, spread]).T.to_string(float_format="{:.4g}".format))
    if missed := missed_targets(scenario, table):
        sys.exit(f"Some seed misses its target in: {', '.join(missed)}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
