"""Measures the field figures of docs/case-studies/nordic.md.

    python -m benchmarks.nordic_field [FIRST_SEED] [PART]...

The parts are accuracy, gross_errors, trips, reactances, single_changes and speed.
"""

import sys

import numpy as np
import pandas as pd

import gridloop
from benchmarks.field import field_table, runs_of
from benchmarks.nordic_accuracy import IMPROVED_ALONE, line_names

FIELD = "nordic/field"
FEWEST_PMUS = """1011 1012 1013 1014 1021 1022 1041 1042 1043 1044 1045 2031 2032 4011 4012 4021
    4031 4041 4042 4043 4046 4047 4051 4061 4062 4063 4071 4072""".split()  # noqa: SIM905
"""Buses whose PMUs make the grid observable, with none to spare."""
LOSS = {"sensors.pmus.link": "wan", "links.wan": {"kind": "delay", "mean": 0.01, "loss": 0.05}}
SINGLE_CHANGES = {
    # A uniform error of up to 1 % has this sigma.
    "lines 1 % off": {"mismatch.parameters": {"branches.*.[rx]": 0.0058}},
    "noise understated": {"sensors.pmus.stated_sigma": 0.01 / 6},
    "28 PMUs, 5 % loss": {"sensors.pmus.buses": FEWEST_PMUS, **LOSS},
}
"""Overrides of `nordic/steady`."""


def accuracy(first_seed):
    """Print every estimator's figures, and those of `improved` with other sizes of the errors."""
    table = field_table(FIELD, None, first_seed)
    for scale in (2, 0):
        scaled = field_table(FIELD, IMPROVED_ALONE | {"mismatch.scale": scale}, first_seed)
        table[f"scale {scale}"] = scaled["improved"]
    print(table.to_string(float_format="{:.4g}".format))


def gross_error_faults(seed, length=1, duration=20.0):
    """Return 10-sigma errors of `length` snapshots on random channels, one after another."""
    model = gridloop.load(FIELD).model_for("improved")
    channels = [model.channels[index].name for index in (*model.map.first, *model.map.second)]
    random = np.random.default_rng(seed)
    return [
        {
            "channels": str(random.choice(channels)),
            "kind": "offset",
            "sigmas": 10,
            "random_sign": True,
            "start": (snapshot - 0.5) / 10,
            "end": (snapshot + length - 0.5) / 10,
        }
        for snapshot in range(11, round(10 * duration) - length, length + 2)
    ]


def traced(run):
    """Return, for each faulty step, whether its suspects are all at the fault's bus or branch."""

    def places(channels):
        return {tuple(channel.split(".")[:2]) for channel in channels}

    steps = run.steps("improved")
    faulty = steps[steps["faulty"].map(len) > 0]
    pairs = zip(faulty["faulty"], faulty["suspects"], strict=True)
    return [places(channels) == places(suspects) for channels, suspects in pairs]


def gross_errors(first_seed):
    for length in (1, 10):
        found = []
        for seed in range(first_seed, first_seed + 10):
            overrides = IMPROVED_ALONE | {"faults": gross_error_faults(seed, length)}
            found += [hit for run in runs_of(FIELD, overrides, seed, 1) for hit in traced(run)]
        print(f"10-sigma errors of {length} snapshots: {sum(found)} of {len(found)} steps traced")


def trips(first_seed):
    for line in ("4032-4044", "1042-1045"):
        unreported = {"events.0.element": line, "events.0.report": "never", "duration": 4}
        delays = [
            run.figure("improved.topology.identification_delay.max")
            for run in runs_of(FIELD, IMPROVED_ALONE | unreported, first_seed)
        ]
        print(f"The unreported trip of {line} is named after these times, in s: {delays}")


def names_reactance(branch, factor, seed, duration=4):
    """Return whether a run ends with this branch's reactance, and nothing else, named as wrong."""
    stated = gridloop.load("nordic/steady").model.options.branches[branch].x
    overrides = IMPROVED_ALONE | {f"model.branches.{branch}.x": factor * stated}
    for run in runs_of(FIELD, overrides | {"duration": duration}, seed, 1):
        named = list(run.steps("improved")["wrong_parameters"].iloc[-1])
    return named == [f"branches.{branch}.x"]


def reactances(first_seed):
    """Make each reactance 30 % too large or too small in turn. The ten seeds take turns too."""
    scenario = gridloop.load(FIELD)
    lines = line_names(scenario)
    transformers = [name for name in scenario.model.options.branches if name not in lines]
    for noun, branches in (("lines", lines), ("transformers", transformers)):
        missed = [
            branch
            for index, branch in enumerate(branches)
            if not names_reactance(branch, 0.7 if index % 3 else 1.3, first_seed + index % 10)
        ]
        print(f"{len(branches) - len(missed)} of {len(branches)} {noun} named. Missed: {missed}")


def single_changes(first_seed):
    columns = {
        name: field_table("nordic/steady", IMPROVED_ALONE | overrides, first_seed)["improved"]
        for name, overrides in SINGLE_CHANGES.items()
    }
    print(pd.DataFrame(columns).to_string(float_format="{:.4g}".format))


def speed(first_seed):
    """Print the times of a step in ms. The scenarios take turns, so load slows both alike."""
    scenarios = ("nordic/steady", FIELD)
    times = {scenario: [] for scenario in scenarios}
    for seed in range(first_seed, first_seed + 10):
        for scenario in scenarios:
            for run in runs_of(scenario, IMPROVED_ALONE, seed, 1):
                times[scenario] += run.steps("improved")["compute"].tolist()
    print((1e3 * pd.DataFrame(times)).agg(["mean", "median", "max"]).round(2))


PARTS = (accuracy, gross_errors, trips, reactances, single_changes, speed)


def main(first_seed="1", *chosen):
    parts = {part.__name__: part for part in PARTS}
    for name in chosen or parts:
        parts[name](int(first_seed))


if __name__ == "__main__":
    main(*sys.argv[1:])
