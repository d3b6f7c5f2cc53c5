"""Compares gridloop with other tools, and prints the table of docs/reference/benchmarks.md.

    python -m benchmarks [PART]...

The figures are also written to results.json in this folder.
"""

import json
import sys
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

from benchmarks.results import HEADER

PARTS = ("round_trip", "wls", "kalman", "decoding", "pacing", "watching", "growth", "page_loading")
"""The modules in this folder whose `measure()` yields rows of the table."""


def main(parts):
    """Run the parts in order, and print each row as soon as it is measured."""
    for part in parts:
        if part not in PARTS:
            sys.exit(f"there is no part '{part}'. Choose from: {', '.join(PARTS)}.")
    print(HEADER)
    results = []
    for part in parts:
        for result in import_module(f"benchmarks.{part}").measure():
            print(result.row(), flush=True)
            results.append(asdict(result) | {"met": result.met})
    Path(__file__).with_name("results.json").write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:] or PARTS)
