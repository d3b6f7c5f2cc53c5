"""A holistic step beside pandapower's estimate of the grid alone, in turns: the figures in docs/ieee33.md.

python -m benchmarks.ieee33_speed
"""

import time

import numpy as np
from pandapower.networks import case33bw
from threadpoolctl import threadpool_limits

import gridloop
from benchmarks.pandapower_peer import PandapowerEstimator
from benchmarks.support import GRID_ALONE, estimator_of, noisy_frames

if __name__ == "__main__":
    site, grid = (gridloop.load("ieee33/noise", {"plant.load_noise": 0.02} | own) for own in ({}, GRID_ALONE))
    steps = {name: (estimator_of(site, name).step, noisy_frames(site, name, 200)[0]) for name in ("paper", "improved")}
    steps["pandapower"] = PandapowerEstimator(case33bw(), grid.model_for("wls")).step, noisy_frames(grid, "wls", 200)[0]
    times = {name: [] for name in steps}
    with threadpool_limits(1):
        for first in range(0, 200, 20):
            for name, (step, frames) in steps.items():
                for frame in frames[first : first + 20]:
                    began = time.perf_counter()
                    step(frame)
                    times[name].append(time.perf_counter() - began)
    medians = {name: np.median(own) for name, own in times.items()}
    for name, median in medians.items():
        print(f"{name}: {1e3 * median:.2f} ms, {median / medians['pandapower']:.3f} of pandapower's")
