"""The output of PV plants while the shadows of cumulus clouds pass over them."""

from collections.abc import Callable
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gridloop.core.arrays import Floats
from gridloop.core.options import NonNegative, Options, Probability

_LONGEST_LAG = 3600.0  # s

_Period = Annotated[float, Field(ge=1)]


class Clouds(Options):
    """The output of a PV plant under passing clouds that are drawn from the run's seed.

    The sun stands still, so it suits runs of up to about an hour. Full sun and shade alternate,
    and each lasts for an exponentially distributed time. The shade s(t) rises along a straight
    edge from 0 to the cloud's depth, stays there, and falls along another edge:

        output(t) = peak (1 - s(t - lag))

    Each cloud's depth is uniform from 0.6 to 1 times `depth`, and each edge's length from 0.5 to
    1.5 times `edge`. The default sizes are assumed.
    """

    kind: Literal["clouds"] = "clouds"
    peak: NonNegative
    """The output in full sun."""
    depth: Probability = 0.8
    """The share of the output that the thickest cloud takes away."""
    sunny: _Period = 60.0
    """The mean time of full sun between two clouds, in seconds."""
    shaded: _Period = 60.0
    """The mean time in a cloud's full shade, in seconds."""
    edge: _Period = 20.0
    """The mean time that the edge of a shadow takes to cross the plant, in seconds."""
    sky: str = "sky"
    """Profiles with the same `sky`, `sunny`, `shaded` and `edge` see the same clouds. Another name
    gives independent clouds."""
    lag: Annotated[float, Field(ge=0, le=_LONGEST_LAG)] = 0.0
    """How much later the shadows reach this plant, in seconds: its distance downwind, divided by
    the clouds' speed."""

    def curve(self, duration: float, random: np.random.Generator) -> Callable[[Floats], Floats]:
        """Return the output under one realisation of the clouds. A longer run begins the same."""
        # The sky starts long before the run, so that a run may begin in the sun or in the shade.
        knots = [-2 * _LONGEST_LAG]
        shades = [0.0]
        while knots[-1] < duration:
            sunny, shaded = random.exponential([self.sunny, self.shaded])
            first_edge, last_edge = self.edge * random.uniform(0.5, 1.5, 2)
            depth = self.depth * random.uniform(0.6, 1.0)
            knots.extend(knots[-1] + np.cumsum([sunny, first_edge, shaded, last_edge]))
            shades.extend([0.0, depth, depth, 0.0])
        arrivals = np.array(knots) + self.lag
        outputs = self.peak * (1 - np.array(shades))
        return lambda times: np.interp(times, arrivals, outputs)
