"""The sudden changes that may explain a surprising event: of the unknown inputs, or of the state.

A jump of unknown size and time is a variance, which is spread over the steps at which it may have
happened. "Step" here means a sampling instant.
"""

import math
from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.estimators.send_on_delta.augmented_model import AugmentedModel


class Jump(NamedTuple):
    """One explanation of a surprise."""

    lead: int
    """How many steps before the surprise it may have happened."""
    covariance: Floats
    """What is added to P at each of those steps, and at that of the surprise."""
    cost: float
    """The negative logarithm of its prior probability."""


class _InputJump(NamedTuple):
    size: float  # times the expected size
    lead: float  # s
    cost: float


_INPUT_JUMPS = (
    _InputJump(size=0.2, lead=0.015, cost=5.0),  # a small one takes longer to cause an event
    _InputJump(size=1.0, lead=0.003, cost=5.0),  # about one in a second
    _InputJump(size=5.0, lead=0.015, cost=9.0),  # a large one, or one whose first events were lost
)
_STATE_JUMP_COST = 12.0


def kinds_of_jump(model: AugmentedModel, expected_size: float) -> list[Jump]:
    """Return the jumps to try, the most probable first.

    The last one makes x as uncertain as at the start. It stands for all that the model lacks.
    """
    _, initial_covariance = model.initial()
    is_input = np.zeros(len(initial_covariance))
    is_input[model.inputs] = 1.0
    jumps = []
    for kind in _INPUT_JUMPS if is_input.any() else ():
        lead = math.ceil(kind.lead / model.period)
        variance = (kind.size * expected_size) ** 2 / is_input.sum() / (lead + 1)
        jumps.append(Jump(lead=lead, covariance=np.diag(variance * is_input), cost=kind.cost))

    states = slice(model.inputs.start)
    covariance = np.zeros_like(initial_covariance)
    covariance[states, states] = initial_covariance[states, states]
    return [*jumps, Jump(lead=0, covariance=covariance, cost=_STATE_JUMP_COST)]
