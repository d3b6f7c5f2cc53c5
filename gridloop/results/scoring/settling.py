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
    the end, or the next disturbance after which it is away again. If it does not, the time runs on
    through that one, so that frequent disturbances cannot make a slow response look quick.
    """
    middles = (edges[:-1] + edges[1:]) / 2
    disturbances = disturbances[disturbances < middles[-1]]
    firsts = np.searchsorted(middles, disturbances, side="right").tolist()
    stops = [*firsts[1:], len(middles)]
    times = np.zeros(len(disturbances))
    settled_at = math.inf
    upset_at = edges[-1]  # by the next disturbance after which it is away
    for index in reversed(range(len(disturbances))):
        start, first, stop = disturbances[index], firsts[index], stops[index]
        if first == stop:  # the next one comes within the same interval, and they act as one
            following = times[index + 1]
            times[index] = following + disturbances[index + 1] - start if following else 0.0
            continue
        rows = np.flatnonzero(away[first:stop])
        if len(rows):
            back_at = edges[first + rows[-1] + 1]
            stay = upset_at - back_at
            needed = _DWELL_SHARE * (edges[stop] - start) if dwell is None else dwell
            if stay > 0 and stay >= needed - _ROUNDING:
                settled_at = back_at
            times[index] = settled_at - start
            upset_at = edges[first]
    return times
