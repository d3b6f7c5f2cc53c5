"""Array types, and angles."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def wrap_angle(radians: Floats) -> Floats:
    """The same angle within half a turn of zero."""
    wrapped: Floats = radians - 2 * np.pi * np.round(radians / (2 * np.pi))
    return wrapped
