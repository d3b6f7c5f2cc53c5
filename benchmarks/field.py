"""Measures how each estimator of a scenario does under field conditions.

    python -m benchmarks.field SCENARIO [FIRST_SEED] [KEY=VALUE]...

It prints means over ten seeds. Errors are pooled as root mean squares.
"""

import sys
import tomllib
from collections import defaultdict
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import gridloop

ALARMS = ["alarm", "topology_alarm", "model_alarm"]


def runs_of(scenario, overrides=None, first_seed=1, seeds=10):
    """Yield an inline run for each seed. Its folder lasts until the next one is asked for."""
    for seed in range(first_seed, first_seed + seeds):
        with TemporaryDirectory() as out:
            yield gridloop.run(
                scenario, overrides, seed=seed, target="inline", out=f"{out}/run", report=False
            )


def figures_of(run, estimator, faulty=()):
    """Return one run's figures. Those by signal leave out the signals in `faulty`.

    A false alarm is a step without a fault that has an alarm of any kind.
    """
    scores = run.summary["estimators"][estimator]

    def over_signals(by_signal):
        known = [value for name, value in by_signal.items() if name not in faulty]
        return pd.Series(known, dtype=float)

    steps = run.steps(estimator)
    scored = steps[steps["time"] >= run.summary["warmup"]]
    sound = scored[scored["faulty"].map(len) == 0]
    figures = {f"rmse {group}": errors["rmse"] for group, errors in scores["groups"].items()}
    if "tve" in scores:
        figures["mean TVE"] = scores["tve"]["mean"]
    return figures | {
        "rmse / raw": np.sqrt((over_signals(scores["rmse_ratio"]) ** 2).mean()),
        "within 3 sigma": over_signals(scores["consistency"]["within_3_sigma"]).mean(),
        "mean NEES": over_signals(scores["consistency"]["nees"]).mean(),
        "false alarms": sound[ALARMS].any(axis=1).mean(),
        "coverage": scores["coverage"],
    }


def pooled(figures):
    """Return the means of a list of `figures_of`, with the errors as root mean squares."""
    table = pd.DataFrame(figures, dtype=float)
    means = table.mean()
    errors = [name for name in table if name.startswith("rmse")]
    means[errors] = np.sqrt((table[errors] ** 2).mean())
    return means


def field_table(scenario, overrides=None, first_seed=1, seeds=10, faulty=()):
    """Return the pooled figures, with a column for each estimator."""
    figures = defaultdict(list)
    for run in runs_of(scenario, overrides, first_seed, seeds):
        for estimator in run.summary["estimators"]:
            figures[estimator].append(figures_of(run, estimator, faulty))
    return pd.DataFrame({estimator: pooled(runs) for estimator, runs in figures.items()})


def main(scenario, first_seed="1", *settings):
    pairs = [setting.partition("=") for setting in settings]
    overrides = {key: tomllib.loads(f"value = {value}")["value"] for key, _, value in pairs}
    print(field_table(scenario, overrides, int(first_seed)).to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main(*sys.argv[1:])
