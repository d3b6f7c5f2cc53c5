"""Observability, judged from the Jacobian alone, so that no weight or regularisation can fake it."""

from collections.abc import Sequence

import numpy as np

from gridloop.core.arrays import Floats


def undetermined(jacobian: Floats, states: Sequence[str]) -> list[str]:
    """The states that take part in the Jacobian's null space."""
    if len(jacobian) == 0:
        return list(states)
    _, singular, directions = np.linalg.svd(jacobian)
    rank = int(np.sum(singular > 1e-8 * singular[0]))
    freedom = np.linalg.norm(directions[rank:], axis=0)
    return [state for state, free in zip(states, freedom, strict=True) if free > 1e-6]
