"""Scores the filters of docs/guides/filters.md beside `wls`, on the IEEE 14-bus grid.

python -m benchmarks.filters [FIRST_SEED] [SEEDS]
"""

import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import gridloop

GUIDES = Path(__file__).parent.parent / "docs/guides"
CONDITIONS = {
    "As bundled": {},
    "Lasting errors": {
        "mismatch.parameters": {"branches.*.r": 0.05, "branches.*.x": 0.02},
        "sensors.scada.ratio_sigma": 0.005,
    },
}


def example_source(name):
    """Return the code block of the guides that defines this class."""
    text = (GUIDES / "filters.md").read_text() + (GUIDES / "estimators.md").read_text()
    blocks = re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    (source,) = (block for block in blocks if f"class {name}(" in block)
    return source


def nees_by_output(run, estimator):
    by_output = run.summary["estimators"][estimator]["consistency"]["nees"]
    return np.array([nees for nees in by_output.values() if nees is not None])


def figures(changes, seed):
    """Return each estimator's RMSE of magnitudes and of angles, and its mean NEES."""
    with TemporaryDirectory() as folder:
        overrides = {"seed": seed, **changes}
        filters = ["ekf", "tolerant"] if changes else ["ekf"]
        for name in filters:
            path = Path(folder, f"{name}.py")
            path.write_text(example_source(name.title()))
            overrides[f"estimators.{name}.kind"] = f"{path}:{name.title()}"
        out = Path(folder, "run")
        run = gridloop.run("ieee14/scada", overrides, target="inline", report=False, out=out)
        return {
            name: (
                run.figure(f"{name}.groups.vm.rmse"),
                run.figure(f"{name}.groups.va.rmse"),
                nees_by_output(run, name).mean(),
            )
            for name in (*filters, "wls")
        }


def main(first_seed=101, count=10):
    print("| Condition | Estimator | RMSE of `vm`, pu | RMSE of `va`, rad | NEES | Its range |")
    print("|---|---|---|---|---|---|")
    for condition, changes in CONDITIONS.items():
        runs = [figures(changes, seed) for seed in range(first_seed, first_seed + count)]
        for name in runs[0]:
            vm, va, nees = np.array([run[name] for run in runs]).T
            print(
                f"| {condition} | `{name}` | {vm.mean():.4f} | {va.mean():.4f} "
                f"| {nees.mean():.2f} | {nees.min():.2f} to {nees.max():.2f} |"
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
