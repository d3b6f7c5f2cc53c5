"""How the nodes' consensus converges in a run, by the run's own messages."""

from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.results.run import Run
from gridloop.sensors.iot.adaptation import AdaptiveOptions, adjacency_of

_NODES = 10


class Disagreement(NamedTuple):
    """V, the sum of the nodes' squared distances from the average of their measurements."""

    times: Floats
    """In seconds since the consensus began."""
    shares: Floats
    """V(t) / V(0)."""

    @property
    def rates(self) -> Floats:
        """For each instant after the first, the rate r in 1/s with V(t) = V(0) exp(-r t)."""
        with np.errstate(divide="ignore"):
            rates: Floats = np.log(1 / self.shares[1:]) / self.times[1:]
        return rates


def disagreement(run: Run) -> Disagreement:
    """Return the disagreement in a run in which each node measures one round trip.

    The round trips come from the times of the events and their acknowledgements, and not from the
    nodes. A node's state is the value in its broadcasts, and a straight line between two of them.
    The consensus begins once every node has broadcast.
    """
    messages = run.messages.query("sensor == 'adaptive'").sort_values("time")
    sent = messages.query("kind == 'event'").groupby("node")["time"].first()
    acknowledged = messages.query("kind == 'ack'").groupby("node")["arrival"].first()
    average = (acknowledged - sent).mean()

    # The gateway's copies to the neighbours have no value.
    broadcasts = messages.query("kind == 'consensus'").dropna(subset="value").groupby("node")
    if len(broadcasts) < _NODES:
        return Disagreement(times=np.array([0.0, 1.0]), shares=np.full(2, np.nan))
    start = broadcasts["time"].first().max()
    times = np.arange(start, run.summary["duration"], AdaptiveOptions().period)
    states = np.array([np.interp(times, own["time"], own["value"]) for _, own in broadcasts])
    squares = np.sum((states - average) ** 2, axis=0)
    return Disagreement(times=times - start, shares=squares / squares[0])


def guaranteed_rate() -> float:
    """Return the rate of eq. (32) in 1/s, for the bundled ring of ten nodes.

    With the graph's Laplacian L and the trigger's parameter sigma:

        rate = (1 - sigma) min(L_ii) lambda_2(L) / (2 min(L_ii) + |L| sigma)
    """
    options = AdaptiveOptions()
    adjacency = options.gain * adjacency_of(None, [str(node) for node in range(_NODES)])
    degrees = adjacency.sum(axis=1)
    eigenvalues = np.linalg.eigvalsh(np.diag(degrees) - adjacency)
    least = degrees.min()
    sigma = options.sigma
    return float((1 - sigma) * least * eigenvalues[1] / (2 * least + eigenvalues[-1] * sigma))
