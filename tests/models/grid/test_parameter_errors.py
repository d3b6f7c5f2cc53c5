"""The derivatives of a grid's currents by its parameters, against networks that are built anew."""

import numpy as np
import pytest

from gridloop.models.grid.admittance import BRANCH_PARAMETERS, Network, NetworkData
from gridloop.models.grid.parameter_errors import ParameterErrors

BRANCH = {"r": 0.02, "x": 0.1, "g": 0.01, "b": 0.3, "tap": 1.05, "shift": 0.1}
TOLERANCES = {
    **{f"branches.{branch}.{name}": 0.03 for branch in "ab" for name in BRANCH_PARAMETERS},
    "shunts.2.0": 0.1,
    "shunts.2.1": 0.2,
    "shunts.3.1": 0.2,  # it is zero
}
CLOSED = np.array([True, False])


def network(factors):
    def branch(name, **ends):
        scaled = {
            key: value * factors.get(f"branches.{name}.{key}", 1) for key, value in BRANCH.items()
        }
        return scaled | ends

    branches = {
        "a": branch("a", from_bus="1", to_bus="2"),
        "b": branch("b", from_bus="3", to_bus="2", open_end="to"),
    }
    shunt = [0.1 * factors.get("shunts.2.0", 1), 0.5 * factors.get("shunts.2.1", 1)]
    return Network(NetworkData(buses=["1", "2", "3"], branches=branches, shunts={"2": shunt}))


def test_the_slopes_are_the_differences_between_networks():
    uncertain = ParameterErrors(network({}), TOLERANCES)
    assert uncertain.paths == list(TOLERANCES)[:-1]
    errors = np.random.default_rng(0).normal(size=len(uncertain.paths))
    voltages = np.array([1.02, 0.97 - 0.1j, 1.0 + 0.2j])

    def currents(errors):
        factors = dict(zip(uncertain.paths, np.exp(uncertain.sigma * errors), strict=True))
        return network(factors).point_matrix(CLOSED) @ voltages

    corrected = uncertain.corrected(errors)
    assert corrected.point_matrix(CLOSED) @ voltages == pytest.approx(currents(errors))
    steps = 1e-3 * np.eye(len(errors))
    differences = [(currents(errors + step) - currents(errors - step)) / 2e-3 for step in steps]
    slopes = uncertain.current_slopes(corrected, CLOSED, voltages).toarray()
    assert slopes == pytest.approx(np.transpose(differences), abs=1e-7)
