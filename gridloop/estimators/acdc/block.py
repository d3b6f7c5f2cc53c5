"""Collects the rows of successive frames, from which the tracker learns at a lower rate."""

import numpy as np

from gridloop.core.arrays import Floats, Indices, Mask
from gridloop.estimators.acdc.linear_problem import FrameRows

BLOCK_FRAMES = 10
"""The number of frames in a full block."""


class Block:
    """The whitened residuals of up to `BLOCK_FRAMES` frames, and the sums of their Jacobians."""

    def __init__(self, rows: int, states: int, errors: int) -> None:
        self.residuals: Floats = np.full((BLOCK_FRAMES, rows), np.nan)
        """Each frame's z - H x, not corrected for lasting errors. NaN marks a row left out."""
        self.counts: Indices = np.zeros(rows, dtype=np.intp)
        """How many frames have given each row."""
        self._design = np.zeros((rows, states))
        self._slopes = np.zeros((rows, errors))
        self._frames = 0

    @property
    def is_full(self) -> bool:
        """Whether it has `BLOCK_FRAMES` frames."""
        return self._frames == BLOCK_FRAMES

    def add(self, rows: FrameRows, state: Floats, slopes: Floats, included: Mask) -> None:
        """Add the `included` rows of a frame at its estimate. `slopes` is J, before weighting."""
        self.residuals[self._frames, included] = (rows.values - rows.design @ state)[included]
        self._frames += 1
        self.counts += included
        self._design += rows.design * included[:, None]
        if slopes.size:
            self._slopes += rows.weights.apply(slopes) * included[:, None]

    def means(self) -> tuple[Floats, Floats, Floats]:
        """Return the means of H, J and the residuals. A row that no frame gave is zero."""
        counts = np.maximum(self.counts, 1)
        residual = np.nansum(self.residuals, axis=0) / counts
        return self._design / counts[:, None], self._slopes / counts[:, None], residual
