import numpy as np
import pytest
from typer.testing import CliRunner

import gridloop
from gridloop.cli.main import app
from gridloop.core import Options, Signal, to_seconds
from gridloop.estimators import Passthrough
from gridloop.models import Model
from gridloop.plants import Plant
from tests.scenarios.test_dicts import Scaled, with_mine

RAW = {"kind": "passthrough"}


def scaled_by(gain):
    class Mine(Scaled):
        def __init__(self, model):
            super().__init__(model, float(gain() if callable(gain) else gain))

    return Mine


class Unwritable:
    calls = 0

    def __call__(self):
        self.calls += 1
        return 2.0


def test_classes_are_swept_in_workers_from_their_source_or_else_here(tmp_path):
    gain = Unwritable()
    kinds = [Passthrough, scaled_by(1), scaled_by(2), scaled_by(gain)]
    said = []

    def sweep(**arguments):
        vary = {"estimators.mine.kind": kinds}
        return gridloop.sweep(
            with_mine(**RAW), vary, {"target": "inline"}, out=tmp_path, say=said.append, **arguments
        )

    table = sweep(jobs=1).table
    assert list(table["estimators.mine.kind"]) == ["passthrough", "Mine", "Mine (2)", "Mine (3)"]
    errors = list(table["rmse.p"])
    assert errors[0] == errors[1] < errors[2] == errors[3]
    assert gain.calls == 1
    assert "the variable `gain` holds an object" in said[0]

    sweep()
    assert "3 of 4 runs are done already." in said
    assert gain.calls == 2
    with pytest.raises(gridloop.InputError, match="Leave out the argument `jobs`"):
        sweep(jobs=2)
    with pytest.raises(gridloop.InputError, match="Leave out the argument `scheduler`"):
        sweep(scheduler="tcp://127.0.0.1:1")


def test_the_target_inline_sweeps_the_very_class_over_objects(tmp_path):
    class Recording(Scaled):
        gains = []

        def __init__(self, model, gain):
            super().__init__(model, gain[0])
            self.gains.append(type(gain))

    vary = {"estimators.mine.gain": [np.array([1.0]), (2.0,)]}
    result = gridloop.sweep(with_mine(kind=Recording), vary, target="inline", out=tmp_path)
    assert Recording.gains == [np.ndarray, tuple]
    assert list(result.table["estimators.mine.gain"]) == ["[1.0]", "[2.0]"]


class LevelModel(Model):
    class Parameters(Options):
        area: float = 1.0

    states = outputs = ("level",)

    def initial_state(self, frame=None):
        return np.zeros(1)

    def evaluate(self, state, frame):
        return state

    measure = evaluate

    def jacobian(self, state, frame):
        return np.ones((1, 1))

    def unobservable(self):
        return []


class Tank(Plant):
    Options = LevelModel.Parameters
    model_kind = LevelModel
    signals = (Signal("level", "m"),)

    def __init__(self, options, surroundings):
        self.area = options.area
        self.advance(0)

    def model_parameters(self):
        return {"area": self.area}

    def advance(self, tick):
        self.level = to_seconds(tick) / self.area

    def observe(self):
        return np.array([self.level])


def test_a_plant_and_its_model_can_be_classes(tmp_path):
    scenario = {"plant": {"kind": Tank, "area": 2}, "duration": 3, "estimators": {"raw": RAW}}
    run = gridloop.run(scenario, out=tmp_path / "run", report=False)
    assert run.summary["name"] == "Tank"
    assert list(run.truth["level"]) == list(run.truth["time"] / 2)

    with pytest.raises(gridloop.InputError, match=r"plant\.kind: the class Tank was only in the"):
        gridloop.load(run.path)
    assert gridloop.load(run.path, {"plant.kind": Tank}).model.options.area == 2
    with pytest.raises(gridloop.InputError, match=r"LevelModel .* cannot reach 'local'"):
        gridloop.load(scenario, target="local")
    swept = gridloop.sweep(scenario, {"plant.area": range(1, 3)}, out=tmp_path / "sweep")
    assert swept.statuses == {"passed": 2}


def test_only_the_command_line_speaks_of_flags():
    refused = CliRunner().invoke(app, ["check", "wtg/noise", "--set", "duration=-1"])
    assert str(refused.exception).startswith("--set: duration: should")
    with pytest.raises(gridloop.InputError, match=r"^the argument `seed`: seed: should"):
        gridloop.load("wtg/noise", seed=-1)
    with pytest.raises(gridloop.InputError, match="vary the seed with the argument `seeds`"):
        gridloop.sweep("wtg/noise", {"seed": [1]})
