"""Measures `battery-tracker` on the measured A123 cell, with wrong resistances in its model.

    python -m benchmarks.measured_cell RECORDING [SLOW_CURVES]

RECORDING is a test of that cell, in the form that docs/guides/recordings.md describes. SLOW_CURVES
is a table of the cell's slow tests, with the columns `soc`, `discharge_v` and `charge_v`. It prints
the figures on that page.
"""

import sys
import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import gridloop

EXAMPLE = Path(__file__).parent.parent / "examples/a123.toml"
CELL = tomllib.loads(EXAMPLE.read_text())["model"]["batteries"]["cell"]
RESISTANCES = ("r0", "r1", "r2")
FACTORS = [
    (1.0, 1.0, 1.0),
    (0.6, 0.6, 0.6),
    (1.2, 1.2, 1.2),
    (1.6, 1.6, 1.6),
    (0.6, 0.6, 1.6),
    (0.6, 1.6, 0.6),
    (0.6, 1.6, 1.6),
    (1.6, 0.6, 0.6),
    (1.6, 0.6, 1.6),
    (1.6, 1.6, 0.6),
]
TOLERANCE = 0.2
SETTLING = 60.0  # s
SLOW_HOURS = 30.0
SLOW_PERIOD = 120.0  # s


def figures_of(recording, factors, tolerance=0.0, overrides=None):
    """Return the figures of one run, with the model's resistances multiplied by `factors`."""
    changes = {"plant.file": str(Path(recording).resolve())}
    for name, factor in zip(RESISTANCES, factors, strict=True):
        changes[f"model.batteries.cell.{name}"] = factor * CELL[name]
    if tolerance:
        changes["mismatch"] = {"parameters": {"batteries.*.r[012]": tolerance}, "scale": 0.0}
    with TemporaryDirectory() as out:
        run = gridloop.run(
            EXAMPLE, changes | (overrides or {}), target="inline", out=f"{out}/run", report=False
        )
        estimates = run.estimates("improved").set_index("time")["bess.cell.soc"]
        errors = (estimates - run.truth.set_index("time")["bess.cell.soc"]).dropna()
        steps = run.steps("improved")
    return {
        "rmse": run.figure("improved.rmse.bess.cell.soc"),
        "largest after 60 s": errors[errors.index > SETTLING].abs().max(),
        "within 3 sigma": run.figure("improved.consistency.within_3_sigma.bess.cell.soc"),
        "mean NEES": run.figure("improved.consistency.nees.bess.cell.soc"),
        "meter alarms": steps["alarm"].mean(),
        "model alarms": steps["model_alarm"].mean(),
    }


def table_of(recording, overrides=None):
    """Return the figures for each of `FACTORS`, without and with a stated tolerance."""
    rows = {
        (str(factors), tolerance): figures_of(recording, factors, tolerance, overrides)
        for factors in FACTORS
        for tolerance in (0.0, TOLERANCE)
    }
    return pd.DataFrame(rows).T.rename_axis(["factors", "tolerance"])


def slow_test(curves, column):
    """Return one of the slow curves as a recording, at the constant current that traced it."""
    times = np.arange(0.0, 3600 * SLOW_HOURS * np.ptp(curves["soc"]), SLOW_PERIOD)
    charged = times / (3600 * SLOW_HOURS)
    is_charge = column == "charge_v"
    socs = curves["soc"].min() + charged if is_charge else curves["soc"].max() - charged
    current = CELL["capacity_ah"] / SLOW_HOURS
    return pd.DataFrame(
        {
            "time_s": times,
            "current_a": current if is_charge else -current,
            "voltage_v": np.interp(socs, curves["soc"], curves[column]),
            "soc_ref": socs,
        }
    )


def main(recording, slow_curves=None):
    print(table_of(recording).round(4).to_string())
    if slow_curves is None:
        return
    for column in ("discharge_v", "charge_v"):
        with TemporaryDirectory() as folder:
            slow_test(pd.read_csv(slow_curves), column).to_csv(f"{folder}/slow.csv", index=False)
            table = table_of(f"{folder}/slow.csv", {"sensors.scada.rate": 1 / SLOW_PERIOD})
        print(column, table.agg(["min", "max"]).round(4).to_string(), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
