"""The sigmas of a least-squares fit to one frame, which need not determine every state."""

import numpy as np

from gridloop.core.arrays import Floats

_RANK_TOLERANCE = 1e-9  # as a share of the largest singular value
_SMALLEST_NULL_COMPONENT = 1e-6


def snapshot_sigmas(jacobian: Floats, sigma: Floats, output_jacobian: Floats) -> Floats:
    """Return sqrt(diag(G (H' R^-1 H)^+ G')), with NaN for each output that H leaves undetermined.

    Such an output's row of G has a part in the null space of H. That space is found without the
    weights, and with H equilibrated, since the states and the rows have mixed units.
    """
    unit_rows = jacobian / _norms(jacobian, axis=1)[:, None]
    scales = 1 / _norms(unit_rows, axis=0)
    triangle = np.linalg.qr(unit_rows * scales, mode="r")
    _, singular_values, directions = np.linalg.svd(np.asarray(triangle))
    rank = int(np.sum(singular_values > _RANK_TOLERANCE * singular_values[0]))
    seen = directions[:rank].T
    unseen = directions[rank:].T

    slopes = output_jacobian * scales
    root = np.linalg.qr(jacobian * scales / sigma[:, None] @ seen, mode="r")
    sigmas = np.linalg.norm(slopes @ seen @ np.linalg.inv(np.asarray(root)), axis=1)
    null_shares = np.linalg.norm(slopes @ unseen, axis=1) / _norms(slopes, axis=1)
    return np.where(null_shares > _SMALLEST_NULL_COMPONENT, np.nan, sigmas)


def _norms(matrix: Floats, axis: int) -> Floats:
    """Return the norm of each row or column, with 1 in place of 0."""
    norms = np.linalg.norm(matrix, axis=axis)
    return np.where(norms > 0, norms, 1.0)
