"""Measures how well each form of POCS reconstructs a sine, for docs/case-studies/microgrid.md.

python -m benchmarks.microgrid_pocs
"""

import numpy as np
import pandas as pd

from gridloop.estimators.numerics.pocs import Pocs, reconstruct

SPACING = 0.002  # s
TIMES = np.arange(500) * SPACING
SINE = 10 * np.sin(2 * np.pi * 3 * TIMES)
DELTA = 1.0
SCORED = np.arange(70, 430)  # the points that are away from both ends of the record
FUTURE = 64  # points


def sampled(signal):
    """Return the value that a send-on-delta node holds at each point, and its band's half width."""
    held = np.empty_like(signal)
    half_widths = np.full(len(signal), DELTA)
    last = np.inf
    for point, value in enumerate(signal):
        if abs(value - last) >= DELTA:
            last = value
            half_widths[point] = 0.0
        held[point] = last
    return held, half_widths


def error(signal, values):
    """Return the RMSE of values at the scored points."""
    return np.sqrt(np.mean((np.asarray(values) - signal[SCORED]) ** 2))


def errors(signal, bandwidth):
    """Return the RMSE of holding, of the offline form, and of the window's present value."""
    held, half_widths = sampled(signal)
    offline = reconstruct(held, half_widths, spacing=SPACING, bandwidth=bandwidth, iterations=10)
    pocs = Pocs(held[:1], window=0.128, bandwidth=bandwidth, iterations=10)
    present = []
    for time, value, half_width in zip(TIMES, held, half_widths, strict=True):
        if half_width == 0:
            pocs.add(0, time, value, DELTA)
        present.append(pocs.present(time)[0])
    return {
        "hold": error(signal, held[SCORED]),
        "offline": error(signal, offline[SCORED]),
        "window": error(signal, np.array(present)[SCORED]),
    }


def other_errors(signal, bandwidth):
    """Return the RMSE of the forms that tell the window's effect from that of the method."""
    held, half_widths = sampled(signal)
    bands_only = np.full(len(signal), DELTA)

    def solve(centres, widths):
        return reconstruct(centres, widths, spacing=SPACING, bandwidth=bandwidth, iterations=10)

    def so_far(widths, future=0):
        """Reconstruct all the past at each point, followed by points without any constraint."""
        return [
            solve(
                np.pad(held[: point + 1], (0, future), mode="edge"),
                np.pad(widths[: point + 1], (0, future), constant_values=np.inf),
            )[point]
            for point in SCORED
        ]

    return {
        "all the past": error(signal, so_far(half_widths)),
        "all the past, open end": error(signal, so_far(half_widths, FUTURE)),
        "bands only, offline": error(signal, solve(held, bands_only)[SCORED]),
        "bands only, all the past, open end": error(signal, so_far(bands_only, FUTURE)),
    }


if __name__ == "__main__":
    table = {f"{hertz} Hz": errors(SINE, hertz) | other_errors(SINE, hertz) for hertz in (20, 60)}
    print(pd.DataFrame(table).round(2))
