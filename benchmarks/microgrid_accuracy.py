"""Measures the DC microgrid estimators' errors over ten seeds, for docs/case-studies/microgrid.md.

python -m benchmarks.microgrid_accuracy [FIRST_SEED]
"""

import sys

import pandas as pd

from benchmarks.support import swept

ADAPTIVE_ALONE = {
    "sensors.static.enabled": False,
    "sensors.periodic.enabled": False,
    "estimators.static.enabled": False,
    "estimators.periodic.enabled": False,
    "estimators.told.enabled": False,
    "estimators.tuned": {"kind": "sod-kalman", "enabled": False},  # not every scenario has it
}
"""Leaves the adaptive nodes, with the estimators `paper`, `blind` and `improved`."""
WITH_TUNED = ADAPTIVE_ALONE | {"estimators.tuned.enabled": True}
VARIANTS = {
    "estimators.told.enabled": True,
    "estimators.no-pocs": {"kind": "sod-kalman", "pocs": False, "sensors": ["adaptive"]},
}
"""Adds the published filter with process noise on the loads, and without POCS."""


def errors(case, first_seed=1, overrides=None, seeds=10):
    """Return each estimator's mean RMSE of the 25 states, in per unit. All get the same events."""
    overrides = ADAPTIVE_ALONE | (overrides or {})
    table = swept(f"microgrid/{case}", None, overrides, seeds=seeds, seed=first_seed)
    assert (table["coverage"] == 1).all()
    return table.groupby("estimator")["groups.state.rmse"].mean()


if __name__ == "__main__":
    first = int(sys.argv[1]) if len(sys.argv) > 1 else 1
    rows = {case: errors(case, first, VARIANTS) for case in ("ideal", "wifi", "lossy", "lorawan")}
    print(pd.DataFrame(rows).T.round(4))
