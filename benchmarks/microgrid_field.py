"""Measures the DC microgrid's estimators under field conditions, for its case study.

    python -m benchmarks.microgrid_field [FIRST_SEED]

It prints figures over ten seeds: of all estimators in `microgrid/field`, and of `improved` in
`microgrid/wifi` with a droop that is 10 % too high.
"""

import sys

from benchmarks.field import field_table
from benchmarks.microgrid_accuracy import ADAPTIVE_ALONE

IMPROVED_ALONE = ADAPTIVE_ALONE | {
    "estimators.paper.enabled": False,
    "estimators.blind.enabled": False,
}
WRONG_DROOP = {"model.droop": 0.33, "mismatch": {"parameters": {"droop": 0.1}, "scale": 0}}
"""The true droop is 0.3. Estimators are told the tolerance, and no further error is drawn."""


def main(first_seed="1"):
    cases = {
        "Field conditions": ("microgrid/field", None),
        "A wrong droop": ("microgrid/wifi", IMPROVED_ALONE | WRONG_DROOP),
    }
    for title, (scenario, overrides) in cases.items():
        table = field_table(scenario, overrides, int(first_seed))
        print(title, table.to_string(float_format="{:.4g}".format), sep="\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
