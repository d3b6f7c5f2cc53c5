"""What several benchmarks need."""

from tempfile import TemporaryDirectory

import numpy as np

import gridloop
from gridloop.core.frames import Frame
from gridloop.core.registry import ESTIMATORS
from gridloop.core.ticks import to_ticks
from gridloop.scenarios.scenario import build_plant

GRID_ALONE = {
    **{f"plant.batteries.{name}.enabled": False for name in ("alpha", "beta")},
    **{f"estimators.{name}.enabled": False for name in ("paper", "isolated", "improved")},
    "sensors.batteries.enabled": False,
}
"""Turns `ieee33/noise` into the bare feeder with `wls`."""


def swept(scenario, vary, overrides, **options):
    with TemporaryDirectory() as out:
        return gridloop.sweep(scenario, vary, overrides, target="inline", out=out, **options).table


def estimator_of(scenario, name):
    entry = scenario.estimators[name]
    return ESTIMATORS.find(entry.kind)(scenario.model_for(name), **entry.options)


def noisy_frames(scenario, name, count, seed=0):
    """An estimator's frames with Gaussian noise of the stated sigmas, and each signal's truth, without a run."""
    plant, model = build_plant(scenario.plant, scenario.duration, seed), scenario.model_for(name)
    columns = {signal.name: index for index, signal in enumerate(scenario.plant_signals)}
    read = [columns[channel.signal] for channel in model.channels]
    random, frames, rows = np.random.default_rng(seed), [], []
    for index in range(count):
        time = index / scenario.estimators[name].timing.rate
        plant.advance(to_ticks(time))
        rows.append(plant.observe())
        values = rows[-1][read] + model.sigma * random.standard_normal(len(read))
        frames.append(Frame(index + 1, time, values, np.full(len(read), time)))
    return frames, dict(zip(columns, np.array(rows).T, strict=True))
