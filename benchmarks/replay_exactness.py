"""Replays every built-in estimator on its own frames, and counts the numbers that differ.

    python -m benchmarks.replay_exactness [CLOCK] [TARGET]

Each run is short, and its sensors are behind a link that delays and loses messages.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import gridloop
from gridloop.core.registry import ESTIMATORS

CASES = {
    "wtg/gross-errors": (20.0, ("passthrough", "frozen", "always-alarm")),
    "ieee14/scada": (10.0, ("lav",)),
    "ieee33/noise": (10.0, ("battery-tracker",)),
    "nordic/steady": (1.0, ()),
    "nordic/fault": (1.2, ()),
    "acdc/baseline": (0.5, ()),
    "microgrid/ideal": (0.2, ()),
}
"""The duration of each scenario, and the kinds that run beside its own estimators."""
LINK = {"kind": "delay", "mean": 0.001, "jitter": 0.001, "loss": 0.1}


def differences(scenario, clock="lockstep", target="local"):
    """Yield each estimator's kind, its number of steps, and how many cells the replay changed."""
    duration, kinds = CASES[scenario]
    overrides = {"duration": duration, "warmup": 0, "links.lossy": LINK}
    overrides |= {f"sensors.{name}.link": "lossy" for name in gridloop.load(scenario).sensors}
    overrides |= {f"estimators.{kind}.kind": kind for kind in kinds}
    with TemporaryDirectory() as folder:
        first = Path(folder, "run")
        run = gridloop.run(scenario, overrides, clock=clock, target=target, out=first, report=False)
        for name, scores in run.summary["estimators"].items():
            out = Path(folder, "replay")
            again = gridloop.replay(
                run, frames_of=name, name="again", target="inline", out=out, report=False
            )
            changed = (again.steps(name)["status"] != again.steps("again")["status"]).sum()
            for table in (again.estimates, again.sigmas):
                bits = [table(each).to_numpy().view(np.int64) for each in (name, "again")]
                changed += np.count_nonzero(bits[0] != bits[1])
            yield scores["kind"], scores["steps"], changed


def main(arguments):
    """Print a line for each estimator. Exit with 1 if any differs, or if a kind was left out."""
    left_out = set(ESTIMATORS.built_in)
    total = 0
    for scenario in CASES:
        for kind, steps, changed in differences(scenario, *arguments):
            print(f"{scenario:18} {kind:18} {steps:4} steps, {changed} differences", flush=True)
            left_out.discard(kind)
            total += changed
    if left_out:
        print(f"Not replayed: {', '.join(sorted(left_out))}")
    sys.exit(bool(total or left_out))


if __name__ == "__main__":
    main(sys.argv[1:])
