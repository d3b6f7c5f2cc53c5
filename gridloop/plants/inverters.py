"""The limit on an inverter's apparent power."""

import math


def within_rating(reactive: float, active: float, rating: float) -> float:
    """Return the nearest reactive power Q with P^2 + Q^2 <= S^2, or 0 if P alone exceeds S."""
    headroom = math.sqrt(max(rating**2 - active**2, 0.0))
    return min(max(reactive, -headroom), headroom) + 0.0  # adding 0 turns -0 into 0
