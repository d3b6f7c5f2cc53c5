"""The DC microgrid estimators' errors over ten seeds: the figures in docs/microgrid.md.

python -m benchmarks.microgrid_accuracy [FIRST_SEED]
"""

import sys

import pandas as pd

from benchmarks.support import swept

ADAPTIVE_ALONE = {
    f"{table}.{name}.enabled": False for table in ("sensors", "estimators") for name in ("static", "periodic")
}
# The published filter cannot learn a load that its model pins. This tells it that the loads move.
TOLD = {"model.load_noise": 1e3, "estimators.improved.enabled": False, "estimators.blind.enabled": False}


def errors(case, first_seed=1, overrides=None):
    """By estimator, the mean RMSE of the 25 states in per unit, all on the same events."""
    table = swept(f"microgrid/{case}", None, ADAPTIVE_ALONE | (overrides or {}), seeds=10, seed=first_seed)
    assert (table["coverage"] == 1).all()
    return table.groupby("estimator")["groups.state.rmse"].mean()


if __name__ == "__main__":
    first = int(sys.argv[1]) if len(sys.argv) > 1 else 1
    rows = {
        case: {**errors(case, first), "told": errors(case, first, TOLD)["paper"]} for case in ("ideal", "wifi", "lossy")
    }
    rows["lorawan"] = errors("lorawan", first, {"duration": 60})
    print(pd.DataFrame(rows).T.round(4))
