"""Runs the bundled scenarios, and prints each one's expectations and warnings.

python -m benchmarks.bundled_expectations [NAME...]
"""

import sys
from tempfile import TemporaryDirectory

import gridloop
from gridloop.results.scoring.expectations import describe_expectation
from gridloop.scenarios.files import bundled


def passes(name):
    with TemporaryDirectory() as out:
        run = gridloop.run(name, target="inline", report=False, out=out)
    print(f"{name}: {run.status}")
    for line in (*map(describe_expectation, run.summary["expectations"]), *run.summary["warnings"]):
        print(f"  {line}", flush=True)
    return run.passed and run.checked


if __name__ == "__main__":
    failed = [name for name in sys.argv[1:] or bundled() if not passes(name)]
    sys.exit(f"Not passed: {', '.join(failed)}" if failed else 0)
