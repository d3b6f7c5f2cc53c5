"""The joint model at its lasting errors, against finite differences and a model built with them."""

import numpy as np
import pytest

import gridloop
from gridloop.models.battery.system_errors import CorrectedTable, SystemErrors

LEAST_TOLERANCE = 0.01


def moved_state(model):
    state = model.initial_state()
    state[: model.grid_states] += 0.002 * np.random.default_rng(0).normal(size=model.grid_states)
    state[model.columns[:, 3]] = 300, -200
    return state


def test_the_slopes_are_finite_differences():
    model = gridloop.load("ieee33/field").model_for("improved")
    stated = SystemErrors(model, LEAST_TOLERANCE)
    closed = model.grid.network.normally_closed
    state = moved_state(model)
    charging = [False, True]
    at_zero = CorrectedTable(stated, np.zeros(len(stated.names)), closed)
    at_zero.table(state, charging)

    direction = 1e-4 * np.random.default_rng(1).normal(size=len(stated.names))
    above, _ = CorrectedTable(stated, direction, closed).table(state, charging)
    below, _ = CorrectedTable(stated, -direction, closed).table(state, charging)
    assert at_zero.slopes() @ direction == pytest.approx((above - below) / 2, rel=1e-5, abs=1e-12)


def test_a_corrected_efficiency_gives_the_table_of_a_model_that_has_it():
    model = gridloop.load("ieee33/noise").model_for("improved")
    changed = gridloop.load("ieee33/noise", {"model.batteries.beta.dc_efficiency": 0.9})
    stated = SystemErrors(model, LEAST_TOLERANCE)
    errors = np.zeros(len(stated.names))
    errors[stated.names.index("batteries.beta.dc_efficiency")] = (
        np.log(0.9 / 0.95) / LEAST_TOLERANCE
    )
    closed = model.grid.network.normally_closed
    state = moved_state(model)

    ours = CorrectedTable(stated, errors, closed).table(state, [False, True])
    theirs = changed.model_for("improved").table(state, closed)
    for own, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-12, atol=1e-12)
