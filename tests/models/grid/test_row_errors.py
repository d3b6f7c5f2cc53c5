"""The Jacobian of a grid's rows by their lasting errors, against differences and the testbed."""

import numpy as np
import pytest

import gridloop
from gridloop.core.randomness import Streams
from gridloop.models.grid.equations import Quantity
from gridloop.models.grid.model import GridModel, grid_of
from gridloop.models.grid.row_errors import RowErrors
from gridloop.models.parameters import numbers_of
from gridloop.sensors.lasting_errors import LastingErrors
from tests.models.grid.random_grids import model_of, random_grid

PMUS = {
    "sensors.pmus.kind": "pmu",
    "sensors.pmus.rate": 1,
    "sensors.pmus.buses": ["2", "18", "30"],
    "sensors.pmus.transformer_class": 0.5,
    "sensors.pmus.offset_sigma": 1e-4,
    "estimators.wls.sensors": ["grid", "pmus"],
}


def some_state(count):
    return np.random.default_rng(1).normal(scale=0.002, size=2 * count).view(complex)


def test_the_slopes_by_parameters_are_the_differences_between_models():
    data = random_grid(
        6,
        seed=1,
        zero_injection=["3"],
        shunts={"2": [0.1, 0.3]},
        forecasts={"4": [-0.2, -0.1]},
        pseudo_sigma=0.3,
    ).model_copy(update={"references": {"0": 0.5}})
    ends = [f"branch.b1.{end}.{part}" for end in ("from", "to") for part in ("p", "q", "i_im")]
    model = model_of(data, ["bus.1.vm", "bus.2.va", "bus.2.p", "bus.2.q", "bus.2.q", *ends])
    numbers = [number for number in numbers_of(data) if number.value]
    model.tolerances = {number.path: 0.03 for number in numbers_of(data)}
    stated = RowErrors(model)
    assert {number.path for number in numbers} - set(stated.names) == {"pseudo_sigma"}
    assert stated.parameter_count == len(stated)
    closed = model.network.normally_closed
    state = 10 * some_state(6)
    keys = {number.path: number.key for number in numbers}

    def misfit(errors):
        """Return h - z of the model whose parameters have these errors."""
        table = data.model_dump()
        for path, error in zip(stated.names, errors, strict=True):
            parent = table
            for name in keys[path][:-1]:
                parent = parent[name]
            parent[keys[path][-1]] *= np.exp(0.03 * error)
        other = GridModel(type(data)(**table), model.channels)
        readings = other.meters.readings(np.zeros(len(model.channels)))
        return other.equations(closed).at(state).values - readings

    errors = np.random.default_rng(0).normal(size=len(stated))
    errors[len(stated.parameters.paths) :] = 0  # the readings' errors hold to first order
    corrected = stated.at(errors, closed)
    point = corrected.equations.at(state)
    assert point.values - model.meters.readings(0 * model.sigma) == pytest.approx(misfit(errors))
    steps = 1e-3 * np.eye(len(stated))
    differences = [(misfit(errors + step) - misfit(errors - step)) / 2e-3 for step in steps]
    assert corrected.jacobian(point).toarray() == pytest.approx(np.transpose(differences), abs=1e-7)


class UnitDraw(Streams):
    """Draws 1 for one error, and 0 for all others."""

    def __init__(self, kind, instrument):
        self._key = kind, instrument

    def generator(self, *key):
        self._draw = float(key == self._key)
        return self

    def standard_normal(self):
        return self._draw


def test_the_slopes_by_the_errors_of_channels_are_those_of_the_testbed():
    model = gridloop.load("ieee33/field", PMUS).model_for("wls")
    grid = grid_of(model)
    stated = RowErrors(model)
    corrected = stated.at(np.zeros(len(stated)), grid.network.normally_closed)
    point = corrected.equations.at(some_state(len(grid.network.buses)) / 3)
    jacobian = corrected.jacobian(point).toarray()
    rows = grid.meters.channels
    truth = np.zeros(len(model.channels))
    truth[rows] = point.values[: len(rows)]

    kinds = set()
    for error in range(stated.parameter_count, len(stated)):
        channel = model.channels[stated.channels[error][0]]
        name, kind = stated.names[error].split()
        assert name == channel.name
        kinds.add((kind, len(stated.channels[error])))
        instrument = channel.phasor.name if channel.phasor and kind != "offset" else channel.signal
        drawn = LastingErrors(model.channels, 1e-3, UnitDraw(kind, instrument))
        own_sensor = [other.sensor == channel.sensor for other in model.channels]
        difference = (drawn.applied(truth) - truth) * own_sensor / 1e-3
        assert jacobian[: len(rows), error] == pytest.approx(difference[rows], rel=1e-3, abs=1e-8)
    assert kinds == {("ratio", 1), ("ratio", 2), ("phase", 2), ("offset", 1)}

    errors = np.random.default_rng(0).normal(size=len(stated))
    errors[: stated.parameter_count] = 0
    assert stated.reading_errors(point.values, errors) == pytest.approx(jacobian @ errors)


def test_a_model_with_batteries_gives_its_lines_and_can_add_rows():
    model = gridloop.load("ieee33/field").model_for("improved")
    stated = RowErrors(model, more_quantities=[Quantity.P], more_points=[1])
    assert "branches.1-2.x" in stated.names
    assert not [name for name in stated.names if name.startswith(("batteries", "bess"))]
    corrected = stated.at(np.zeros(len(stated)), model.grid.network.normally_closed)
    point = corrected.equations.at(some_state(len(model.grid.network.buses)))
    by_parameters = corrected.jacobian(point).toarray()[:, : stated.parameter_count]
    metered = [channel.name for channel in model.channels].index("bus.2.p")
    row = model.grid.meters.channels.tolist().index(metered)
    assert by_parameters[-1].any()
    assert by_parameters[-1] == pytest.approx(by_parameters[row])


def test_a_model_without_tolerances_has_no_errors():
    model = model_of(random_grid(4, seed=1), ["bus.1.vm"])
    stated = RowErrors(model)
    corrected = stated.at(np.zeros(0), model.network.normally_closed)
    assert corrected.jacobian(corrected.equations.at(some_state(4))).shape == (2, 0)
