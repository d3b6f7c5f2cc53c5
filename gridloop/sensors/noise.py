"""Measurement noise."""

from collections.abc import Iterator, Sequence

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.randomness import Streams

_BLOCK = 128


def white_noise(streams: Streams, names: Sequence[str]) -> Iterator[Floats]:
    """Standard normal vectors. Each name has its own stream, which no other name's presence changes."""
    generators = [streams.generator(name) for name in names]
    while True:
        yield from np.column_stack([generator.standard_normal(_BLOCK) for generator in generators])
