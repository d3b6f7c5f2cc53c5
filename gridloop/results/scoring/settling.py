"""How long signals take to settle after each disturbance of a run."""

import math

import numpy as np

from gridloop.core.arrays import Floats, Mask

_DWELL_SHARE = 0.1  # of the time from a disturbance to the next
_ROUNDING = 1e-10  # s; less than a tick


def settling_times(away: Mask, edges: Floats, disturbances: Floats, dwell: float | None) -> Floats:
    """Return the settling time after each disturbance, or infinity where there is none.

    `away` marks those of n intervals in which a signal is not where it should settle, and `edges`
    has their n + 1 ends. `disturbances` are rising times, of which the first is not after the first
    edge. An interval belongs to the last disturbance before its middle.

    The signal has settled at the end of its last interval away, if it then stays for `dwell` before
    the next disturbance or the end. If it does not, the time runs on through the next disturbance,
    so that frequent disturbances cannot make a slow response look quick.
    """
    middles = (edges[:-1] + edges[1:]) / 2
    disturbances = disturbances[disturbances < middles[-1]]
    firsts = np.searchsorted(middles, disturbances, side="right").tolist()
    stops = [*firsts[1:], len(middles)]
    times = np.zeros(len(disturbances))
    settled_at = math.inf
    for index in reversed(range(len(disturbances))):
        start, first, stop = disturbances[index], firsts[index], stops[index]
        rows = np.flatnonzero(away[first:stop])
        if len(rows):
            back_at = edges[first + rows[-1] + 1]
            stay = edges[stop] - back_at
            needed = _DWELL_SHARE * (edges[stop] - start) if dwell is None else dwell
            if stay > 0 and stay >= needed - _ROUNDING:
                settled_at = back_at
        elif first < stop:
            settled_at = start
        times[index] = settled_at - start
    return times
