"""Checks that a plant, model, estimator, controller or protocol keeps its contract.

Call them from your tests. Each takes a scenario that uses the part, and raises `ContractError` at
the first thing that is wrong. They need no board and no test framework.
"""

from gridloop.testing.common import ContractError
from gridloop.testing.controllers import check_controller
from gridloop.testing.estimators import check_estimator
from gridloop.testing.models import check_model
from gridloop.testing.plants import check_plant
from gridloop.testing.protocols import check_protocol

__all__ = [
    "ContractError",
    "check_controller",
    "check_estimator",
    "check_model",
    "check_plant",
    "check_protocol",
]
