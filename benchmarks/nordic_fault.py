"""Measures the figures of docs/case-studies/nordic-fault.md.

    python -m benchmarks.nordic_fault [accuracy] [faults] [conditions] [bad-data] [speed]

Errors count from the first sample after the fault is over. `accuracy` exits with an error if a
seed misses a target. The filter's constants were tuned on the seeds 1 to 4.
"""

import sys
import time
from dataclasses import dataclass
from tempfile import TemporaryDirectory

import numpy as np
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

import gridloop
from benchmarks.support import estimator_of
from gridloop.core.arrays import wrap_angle
from gridloop.core.ticks import instants, to_ticks
from gridloop.estimators.machines.filters import QUANTITIES
from gridloop.scenarios.scenario import build_plant

SCENARIO = "nordic/fault"
SEEDS = range(201, 211)
FURTHER_SEEDS = (101, 102)  # of the other faults, the long run and the gross errors
MISMATCH = {
    "mismatch.parameters": {"machines.*.h": 0.1, "machines.*.x*": 0.1, "machines.*.t*": 0.1}
}
TRANSFORMERS = {"sensors.pmus.transformer_class": 0.5}
SMOOTHINGS = (0.0, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0.07, 0.08, 0.1, 0.15, 0.2, 0.4)  # s


def fault(element, at, length, trip=None, **impedance):
    """Return the overrides for another fault, which may end with the trip of a line."""
    cleared = round(at + length, 6)
    events = [{"at": at, "action": "fault", "element": element, "length": length, **impedance}]
    if trip:
        events.append({"at": cleared, "action": "trip", "element": trip})
    # A sample at the instant of the clearing still shows the fault.
    return {"events": events, "warmup": round(cleared + 1e-4, 6)}


FAULTS = {
    "1042, next to g6, off the frames": fault("1042", 1.007, 0.107, x=0.005),
    "4044, resistive, with a trip": fault("4044", 1.013, 0.121, "4032-4044", r=0.02, x=0.02),
    "4062, for 0.2 s": fault("4062", 1.019, 0.2, x=0.02),
    "4011, for 0.07 s": fault("4011", 1.002, 0.07, x=0.005),
}
CONDITIONS = {
    "25 frames/s": {"sensors.pmus.rate": 25},
    "100 frames/s": {"sensors.pmus.rate": 100},
    "25 samples/s, held for 50 frames/s": {
        "sensors.pmus.rate": 25,
        "timing.rate": 50,
        "timing.hold": 0.1,
    },
    "20 % of samples lost": {
        "links.lossy": {"kind": "delay", "loss": 0.2},
        "sensors.pmus.link": "lossy",
    },
    "1 % noise": {"sensors.pmus.relative_sigma": 0.01},
    "1 % load noise": {"plant.load_noise": 0.01},
    "First sample at 1.3 s, scored from there": {
        "faults": [{"channels": "*", "kind": "missing", "end": 1.3}],
        "warmup": 1.3,
    },
    "Fault at the terminals of g6": fault("g6", 1.0, 0.1, x=0.02),
    "Transformers of class 0.5, stated": TRANSFORMERS,
    "Both those and the parameters, stated": TRANSFORMERS | MISMATCH,
    "Parameters 20 % off, stated as 10 %": MISMATCH | {"mismatch.scale": 2},
    "Parameters 10 % off, stated as 0.01 %": {
        "mismatch.parameters": dict.fromkeys(MISMATCH["mismatch.parameters"], 1e-4),
        "mismatch.scale": 1000,
    },
    "Transformers of class 0.5, not stated": {
        "sensors.pmus.ratio_sigma": 1.67e-6,
        "sensors.pmus.phase_sigma": {"bus.*.v": 2e-6, "branch.*.i": 3e-6},
        "mismatch.scale": 1000,
    },
}


@dataclass
class Outcome:
    """One run's errors and sigmas after the warm-up. Each is an array (steps, machines)."""

    errors: dict
    """By estimator and quantity."""
    sigmas: dict
    """The same."""
    smoothed: list
    """The RMSE of the baseline's speed behind a low-pass filter, for each of `SMOOTHINGS`."""
    steps: object
    """The table of all the steps of `improved`."""

    def rmse(self, quantity, estimator="improved"):
        return float(np.sqrt(np.nanmean(self.errors[estimator, quantity] ** 2)))

    def scaled(self, quantity):
        """Return each error of `improved` over its sigma. A salient rotor has no ed to count."""
        errors, sigmas = self.errors["improved", quantity], self.sigmas["improved", quantity]
        counted = np.isfinite(errors) & (errors != 0)
        return errors[counted] / sigmas[counted]

    def within(self, quantity):
        return float(np.mean(np.abs(self.scaled(quantity)) <= 3))

    def nees(self, quantity):
        return float(np.mean(self.scaled(quantity) ** 2))

    def speed_ratio(self):
        return self.rmse("w") / self.rmse("w", "baseline")


def outcome(overrides, seed):
    """Run the scenario, and return its errors."""
    scenario = gridloop.load(SCENARIO, overrides | {"seed": seed})
    errors, sigmas = {}, {}
    with TemporaryDirectory() as out:
        run = gridloop.run(scenario, target="inline", report=False, out=out)
        truth = run.truth.set_index("time")
        for name, quantities in (("improved", QUANTITIES), ("baseline", ("delta", "w"))):
            values = run.estimates(name).set_index("time")
            stated = run.sigmas(name).set_index("time")
            scored = values.index >= scenario.warmup - 1e-9
            for quantity in quantities:
                columns = [column for column in values if column.endswith(f".{quantity}")]
                true = truth.loc[values.index, columns].to_numpy()
                error = (values[columns].to_numpy() - true)[scored]
                errors[name, quantity] = wrap_angle(error) if quantity == "delta" else error
                sigmas[name, quantity] = stated[columns].to_numpy()[scored]
        steps = run.steps("improved")
    # The loop has ended with the baseline's speeds.
    speeds = values[columns].ffill().fillna(0.0).to_numpy()
    period = values.index[1] - values.index[0]
    kept = [np.exp(-period / smoothing) if smoothing else 0.0 for smoothing in SMOOTHINGS]
    filtered = [lfilter([1 - share], [1, -share], speeds, axis=0) for share in kept]
    smoothed = [float(np.sqrt(np.mean((own - true)[scored] ** 2))) for own in filtered]
    return Outcome(errors, sigmas, smoothed, steps)


def misses(result, mismatched):
    """Return the targets that one run misses."""
    share = 0.9 if mismatched else 0.95
    met = {f"{key} within 3 sigma": result.within(key) >= share for key in QUANTITIES}
    if mismatched:
        met["a quarter of the baseline's speed error"] = result.speed_ratio() <= 0.25
    else:
        met["0.1 degrees"] = np.degrees(result.rmse("delta")) <= 0.1
        met["1e-4 pu of speed"] = result.rmse("w") <= 1e-4
    return [target for target, is_met in met.items() if not is_met]


def rms(results, *key):
    return np.sqrt(np.mean([result.rmse(*key) ** 2 for result in results]))


def summary(title, results):
    """Print the figures of these runs together."""
    shares = " ".join(f"{np.mean([r.within(key) for r in results]):.1%}" for key in QUANTITIES)
    nees = " ".join(f"{np.mean([r.nees(key) for r in results]):.2f}" for key in QUANTITIES)
    smoothed = np.mean([result.smoothed for result in results], axis=0)
    given = np.mean([np.isfinite(r.errors["improved", "w"]).mean() for r in results])
    steps = sum(len(r.steps) for r in results)
    print(
        f"{title}\n"
        f"  angle {np.degrees(rms(results, 'delta')):.3f} degrees "
        f"(baseline {np.degrees(rms(results, 'delta', 'baseline')):.2f}), "
        f"speed {rms(results, 'w'):.2e} pu (baseline {rms(results, 'w', 'baseline'):.2e}), "
        f"{given:.1%} given\n"
        f"  best low-pass: {smoothed.min():.2e} pu at {SMOOTHINGS[smoothed.argmin()]} s\n"
        f"  within 3 sigma {shares}; NEES {nees}\n"
        f"  of {steps} steps, {sum(r.steps['alarm'].sum() for r in results)} with an alarm and "
        f"{sum(r.steps['model_alarm'].sum() for r in results)} with a model alarm",
        flush=True,
    )


def accuracy():
    missed = []
    for title, overrides in (("Exact model", {}), ("Parameters 10 % off, stated", MISMATCH)):
        results = [outcome(overrides, seed) for seed in SEEDS]
        summary(title, results)
        for key in QUANTITIES:
            print(
                f"  {key}: RMSE {rms(results, key):.3g}; worst seed "
                f"{max(r.rmse(key) for r in results):.3g}, with "
                f"{min(r.within(key) for r in results):.1%} within 3 sigma"
            )
        ratio = max(result.speed_ratio() for result in results)
        print(f"  largest speed error over the baseline's: {ratio:.3f}")
        for seed, result in zip(SEEDS, results, strict=True):
            missed += [f"{title}, seed {seed}: {miss}" for miss in misses(result, bool(overrides))]
    if missed:
        sys.exit("\n".join(["Missed:", *missed]))


def faults():
    for title, overrides in FAULTS.items():
        for heading, model in ((title, {}), ("  10 % off, stated", MISMATCH)):
            summary(heading, [outcome(overrides | model, seed) for seed in FURTHER_SEEDS])


def conditions():
    for title, overrides in CONDITIONS.items():
        summary(title, [outcome(overrides, seed) for seed in SEEDS[:2]])
    long_run = MISMATCH | {"plant.load_noise": 0.01, "duration": 60, "warmup": 40}
    title = "10 % off, stated, with load noise, from 40 to 60 s"
    summary(title, [outcome(long_run, FURTHER_SEEDS[0])])


def bad_data():
    """Scale one phasor of every machine for 1 s in the swing, each from its own instant."""
    model = gridloop.load(SCENARIO).model_for("improved")
    channels = model.terminal_channels()
    starts = (1.5 + 0.1 * np.arange(len(channels))).round(2).tolist()
    scaled = {
        "voltage": [[model.channels[voltage[0]].name] for voltage, _ in channels],
        "current": [[model.channels[part].name for part in current] for _, current in channels],
    }
    for phasor, parts in scaled.items():
        for size in (0.01, 0.03, 0.1):
            errors = [
                {"channels": names, "kind": "gain", "factor": 1 + size, "start": at, "end": at + 1}
                for names, at in zip(parts, starts, strict=True)
            ]
            result = outcome({"faults": errors}, FURTHER_SEEDS[0])
            times, suspects = result.steps["time"], result.steps["suspects"]
            at_once = sum(
                names[0] in suspects.iloc[np.searchsorted(times, at - 1e-6)]
                for names, at in zip(parts, starts, strict=True)
            )
            still = sum(names[0] in suspects.iloc[-1] for names in parts)
            title = f"A {phasor} {size:.0%} high: {at_once} named at once, {still} at the end"
            summary(title, [result])


def speed():
    """Print the CPU time of a step and of the plant, and the timing of runs in real time."""
    scenario = gridloop.load(SCENARIO)
    plant = build_plant(scenario.plant, scenario.duration, scenario.seed)
    began = time.process_time()
    for tick in instants(50, to_ticks(scenario.duration)):
        plant.advance(tick)
        plant.observe()
    print(f"Plant: {(time.process_time() - began) / scenario.duration * 20:.2f} ms of CPU a frame")

    for title, overrides in (("Exact model", {}), ("Parameters 10 % off, stated", MISMATCH)):
        scenario = gridloop.load(SCENARIO, overrides | {"duration": 20})
        with TemporaryDirectory() as out:
            run = gridloop.run(scenario, clock="realtime", target="local", out=out, report=False)
            frames = list(run.frames("improved"))
        estimator = estimator_of(scenario, "improved")
        began = time.process_time()
        for frame in frames:
            estimator.step(frame)
        cpu = (time.process_time() - began) / len(frames)
        timing = run.summary["estimators"]["improved"]["timing"]
        print(
            f"{title}: {1e3 * cpu:.2f} ms of CPU a step. In real time, {timing['miss_rate']:.2%} "
            f"of deadlines missed; timing valid: {timing['valid']}"
        )
        for part in ("latency", "compute"):
            p50, p99 = (1e3 * timing[part][key] for key in ("p50", "p99"))
            print(f"  {part}: {p50:.2f} ms at p50, {p99:.2f} at p99", flush=True)


PARTS = {
    "accuracy": accuracy,
    "faults": faults,
    "conditions": conditions,
    "bad-data": bad_data,
    "speed": speed,
}

if __name__ == "__main__":
    if unknown := [part for part in sys.argv[1:] if part not in PARTS]:
        sys.exit(f"there is no part '{unknown[0]}'. Choose from: {', '.join(PARTS)}.")
    with threadpool_limits(1):
        for part in sys.argv[1:] or PARTS:
            PARTS[part]()
