"""Compares the two estimators in C with their Python twins, for docs/reference/c-estimators.md.

    python -m benchmarks.c_estimators [CASE]...

Each run gives the same frames to the twin, to the C file in double precision on this computer, and
to the C file in single precision on the emulated Cortex-M4. The cases are the keys of `CASES` and
`OTHER_PARTS`. The Uno's needs the tools of the tests.
"""

import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

import gridloop
from gridloop.c.adapter import LibraryEstimator
from gridloop.c.build import Build
from gridloop.c.library import load_library
from gridloop.c.setup import setup_of
from gridloop.core.frames import Frame
from gridloop.core.signals import Channel
from gridloop.estimators.battery.ekf import BatteryEkf
from gridloop.models.battery.standalone import BatteriesData, BatteriesModel
from gridloop.scenarios.c_kinds import C_KINDS

QEMU = "qemu://cortex-m4"
TURBINE = {"kind": "wtg-wls", "correction": 0.0}
BATTERY = {"kind": "battery-ekf"}
IN_GRID = BATTERY | {"sensors": ["batteries"]}
A123 = Path(__file__).parent.parent / "examples" / "a123.toml"
VERDICTS = ["status", "message", "alarm", "suspects"]
LOSSY = {
    "links.radio": {"kind": "delay", "mean": 0.05, "loss": 0.2},
    "timing.hold": 2.5,
}
# The rounding of the OCV polynomial matters most at a high SOC.
NEARLY_FULL = {"plant.batteries.alpha.soc": 0.98, "plant.batteries.beta.soc": 0.88, "duration": 600}
EVERY_50_SECONDS = {"sensors.batteries.rate": 0.02, "sensors.grid.rate": 0.02}


class Case(NamedTuple):
    """A scenario, and the twin's table in it."""

    scenario: str | Path
    twin: Mapping
    seeds: tuple[int, ...] = (11, 12)
    overrides: Mapping = {}


CASES = {
    "wtg/noise": Case("wtg/noise", TURBINE),
    "wtg/gross-errors": Case("wtg/gross-errors", TURBINE),
    "wtg/timing": Case("wtg/timing", TURBINE),
    "wtg/turbulent": Case("wtg/turbulent", TURBINE),
    "wtg/field": Case("wtg/field", TURBINE),
    "wtg/lossy": Case("wtg/noise", TURBINE, overrides=LOSSY | {"sensors.scada.link": "radio"}),
    "ieee33/noise": Case("ieee33/noise", IN_GRID),
    "ieee33/bad-data": Case("ieee33/bad-data", IN_GRID, seeds=(13,)),
    "ieee33/field": Case("ieee33/field", IN_GRID, seeds=(14,)),
    "ieee33/lossy": Case(
        "ieee33/noise", IN_GRID, seeds=(15,), overrides=LOSSY | {"sensors.batteries.link": "radio"}
    ),
    "ieee33/full": Case("ieee33/noise", IN_GRID, overrides=NEARLY_FULL),
    "a123": Case(A123, BATTERY, seeds=(11,)),  # a recording, which no seed changes
    "ieee33/day": Case("ieee33/day", IN_GRID, seeds=(11,), overrides=EVERY_50_SECONDS),
}


def side_by_side(case, seed, out, **builds):
    """Run the twin as `twin`. Each further argument names the C file with these further keys."""
    others = gridloop.load(case.scenario).estimators
    overrides = {f"estimators.{name}.enabled": False for name in others}
    overrides["estimators.twin"] = {**case.twin, "target": "inline"}
    for name, keys in builds.items():
        overrides[f"estimators.{name}"] = {**case.twin, "kind": f"{case.twin['kind']}-c", **keys}
    if case.scenario == A123:
        overrides["expect"] = {}
    return gridloop.run(
        case.scenario, overrides | dict(case.overrides), seed=seed, out=out, report=False
    )


def largest_difference(run, name):
    """Return that of any value, sigma or diagnostic. It is infinite if only one is missing.

    A diagnostic above 1, such as a large cost, is compared in proportion to its size.
    """

    def numbers(estimator):
        diagnostics = run.steps(estimator).filter(["iterations", "cost"])
        return [
            table.to_numpy(float)
            for table in (run.estimates(estimator), run.sigmas(estimator), diagnostics)
        ]

    ours, twins = numbers(name), numbers("twin")
    scales = [1.0, 1.0, np.fmax(1.0, np.abs(twins[2]))]
    differences = [
        np.where(np.isnan(a) == np.isnan(b), np.nan_to_num(np.abs(a - b) / scale), np.inf)
        for a, b, scale in zip(ours, twins, scales, strict=True)
    ]
    return max(float(table.max(initial=0.0)) for table in differences)


def other_verdicts(run, name):
    """Count the steps whose status, message, alarm or suspects differ from the twin's."""
    ours, twins = (run.steps(estimator)[VERDICTS].map(str) for estimator in (name, "twin"))
    return int((ours != twins).any(axis=1).sum())


def rmse_changes(run, name):
    """Return how far each output's RMSE is from the twin's, as a share of that."""
    rmse = run.scores.pivot(index="signal", columns="estimator", values="rmse")
    change = (rmse[name] - rmse["twin"]).abs()
    return (change / rmse["twin"]).where(change != 0, 0.0)  # both have q exactly, if it is 0


def row(title, case):
    """Return the worst figures of a case's seeds, as a row of Markdown."""
    difference = change = 0.0
    steps = in_double = in_single = 0
    costs = []
    for seed in case.seeds:
        with TemporaryDirectory() as out:
            run = side_by_side(case, seed, out, double={}, single={"target": QEMU})
            assert run.passed, run.summary["warnings"]
            steps += len(run.steps("twin"))
            difference = max(difference, largest_difference(run, "double"))
            change = np.maximum(change, rmse_changes(run, "single").max(skipna=False))
            in_double += other_verdicts(run, "double")
            in_single += other_verdicts(run, "single")
            costs.append([run.figure(f"single.instructions.{key}") for key in ("p50", "max")])
            memory = run.summary["estimators"]["single"]["memory"]
    median, most = np.max(costs, axis=0)
    cells = [f"`{title}`", f"{steps:,}", f"{difference:.0e}", f"{100 * change:.2g} %"]
    cells += [f"{in_double}, {in_single}", f"{median:,.0f}", f"{most:,.0f}", str(memory)]
    return f"| {' | '.join(cells)} |"


def trickle(seed=11, steps=86_400, current=0.05):
    """Step a day of a small current at 1 frame/s, with both precisions on this computer."""
    meters = {"bess.pack.i": 0.01, "bess.pack.v": 0.45}
    channels = [Channel(signal, signal, "meter", "", sigma) for signal, sigma in meters.items()]
    data = BatteriesData.model_validate({"batteries": {"pack": {"soc": 0.9, "soc_sigma": 0.05}}})
    model = BatteriesModel(data, channels)
    estimators = [BatteryEkf(model)]
    for precision in ("double", "single"):
        library = load_library(C_KINDS["battery-ekf-c"].source, Build(precision=precision))
        estimators.append(LibraryEstimator(model, library, setup_of(model, {}, 1.0, ["*"])))
    battery = model.batteries["pack"]
    decay, input_gain = battery.transition(1.0, current)
    random = np.random.default_rng(seed)
    state = np.array([0.88, 0.0, 0.0])
    errors = np.empty((len(estimators), steps, 4))
    for step in range(steps):
        truth = np.append(state, current)
        exact = Frame(step + 1, float(step), np.zeros(2), np.full(2, float(step)))
        noise = model.sigma * random.standard_normal(2)
        frame = replace(exact, values=model.measure(truth, exact) + noise)
        errors[:, step] = [estimator.step(frame).values - truth for estimator in estimators]
        state = decay * state + input_gain * current
    twins, _, singles = np.sqrt(np.mean(errors**2, axis=1))
    difference = np.abs(errors[1] - errors[0]).max()
    change = np.abs(singles / twins - 1).max()
    return f"| `trickle` | {steps:,} | {difference:.0e} | {100 * change:.2g} % |"


def on_an_uno(seed=11):
    """Return the memory and the time of the turbine's sketch on the emulated Uno."""
    from tests.c.uno import build_sketch, emulated_uno

    case = CASES["wtg/gross-errors"]
    with TemporaryDirectory() as scratch:
        project, build, out = (Path(scratch, name) for name in ("project", "build", "run"))
        table = TURBINE | {"kind": "wtg-wls-c"}
        gridloop.firmware(case.scenario, {"estimators.uno": table}, out=project)
        firmware, flash, ram = build_sketch(project, build)
        with emulated_uno(firmware) as uno:
            run = side_by_side(case, seed, out, uno={"target": uno.address})
        compute = 1e3 * run.steps("uno")["compute"]
        return (
            f"Uno: flash {flash}, RAM {ram}, stack {uno.stack} bytes; "
            f"a step takes {compute.median():.1f} ms, at most {compute.max():.1f} ms; "
            f"RMSE within {100 * rmse_changes(run, 'uno').max(skipna=False):.2g} %, "
            f"{other_verdicts(run, 'uno')} other verdicts"
        )


OTHER_PARTS = {"trickle": trickle, "uno": on_an_uno}


def main(titles):
    print("| Case | Steps | Double | RMSE in single | Other verdicts | Median | Most | Memory |")
    for title in titles:
        try:
            text = row(title, CASES[title]) if title in CASES else OTHER_PARTS[title]()
            print(text, flush=True)
        except gridloop.InputError as error:
            print(f"{title} cannot run: {error}")


if __name__ == "__main__":
    main(sys.argv[1:] or [*CASES, *OTHER_PARTS])
