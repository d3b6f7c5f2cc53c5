import copy
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest

import gridloop
from gridloop.estimators import Passthrough
from gridloop.hil.check_meters import new_sensors
from gridloop.models.base import FurtherMeters

SHORT = {"extends": "wtg/noise", "duration": 1, "warmup": 0}
ALONE = {"plant": {"kind": "wtg"}, "duration": 1, "estimators": {"raw": {"kind": "passthrough"}}}


class Scaled(gridloop.Estimator):
    def __init__(self, model, gain=1.0):
        self.outputs = [channel.name for channel in model.channels]
        self.gain = gain

    def step(self, frame):
        return gridloop.Estimate(self.gain * frame.values)


def with_mine(**table):
    return ALONE | {"estimators": {"mine": table}}


def test_a_dict_with_a_notebooks_values_runs_again_from_its_folder(tmp_path):
    fault = {"kind": "offset", "channels": np.array(["*"]), "size": np.float32(0.5), "end": None}
    scenario = ALONE | {"seed": np.int64(3), "faults": (fault,), "record": pd.Index(["*"])}
    before = repr(copy.deepcopy(scenario))
    first = gridloop.run(
        MappingProxyType(scenario), {"faults.0.size": 0.25}, out=tmp_path / "a", target="inline"
    )
    again = gridloop.run({"extends": first.path}, out=tmp_path / "b", report=False)
    assert repr(scenario) == before
    assert again.estimates("raw").equals(first.estimates("raw"))
    assert first.summary["name"] == again.summary["name"] == "wtg"


def test_paths_start_in_the_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("base.toml").write_text('extends = "wtg/noise"\nseed = 7')
    loaded = gridloop.load({"extends": Path("base.toml")})
    assert (loaded.name, loaded.seed) == ("base", 7)
    assert not gridloop.load({"extends": "wtg/noise"}).expect


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"duration": None}, "duration: should be a number"),
        ({"duration": pd.Timedelta(seconds=2)}, "duration: give a length of time in seconds"),
        ({"duration": np.timedelta64(2, "ns")}, "duration: give a length of time in seconds"),
        ({"record": {"*"}}, "record: .* set. It has no order"),
        ({"record": ["*", None]}, "record.1: an array cannot hold None"),
        ({"events": pd.DataFrame({"at": [1]})}, "events: a DataFrame"),
        ({"model": {"a": {1: 0, "1": 0}}}, "model.a.1: this key is given twice"),
        ({"plant": {"speed": 1j}}, "plant.speed: .* complex"),
        ({"extends": ALONE}, "extends: should be a file"),
        ({"extends": "wtg/nois"}, "extends: .*Did you mean 'wtg/noise'"),
        (
            {"estimators": {"x": Scaled}},
            'estimators.x: should be a table, .*"kind": Scaled',
        ),
        ({"estimators": {"x": {"kind": with_mine}}}, "estimators.x.kind: with_mine is a function"),
        ({"estimators": {"x": {"kind": object()}}}, "estimators.x.kind: this is an instance"),
        ({"estimators": {"x": {"kind": Scaled, "gian": (1,)}}}, "estimators.x.gian: .*'gain'"),
        ({"estimators": {"x": {"kind": "wtg-wls", "a": object()}}}, "estimators.x.a: .* object"),
        ({"plant": {"kind": Scaled}}, "plant.kind: Scaled should be a subclass of .*plants.Plant"),
    ],
)
def test_a_wrong_value_is_refused_with_its_key(keys, message):
    with pytest.raises(gridloop.InputError, match=f"^the scenario's dict: {message}"):
        gridloop.load(SHORT | keys)


def test_overrides_take_the_values_that_the_release_took(tmp_path):
    (tmp_path / "mine.py").touch()
    mine = {
        "kind": f"{tmp_path / 'mine.py'}:Mine",
        "curve": {0.5: 1, (1, 2): 2},
        "gains": pd.Series({"p": 1.0, "q": 2.0}),
    }
    overrides = {"duration": Fraction(3, 2), "warmup": Decimal("0.5"), "estimators.mine": mine}
    loaded = gridloop.load("wtg/noise", overrides)
    assert (loaded.duration, loaded.warmup) == (1.5, 0.5)
    assert loaded.estimators["mine"].options == {"curve": {"0.5": 1, "(1, 2)": 2}, "gains": [1, 2]}


def test_an_override_reaches_the_default_sensor():
    assert gridloop.load(ALONE, {"sensors.scada.rate": 7}).sensors["scada"].options.rate == 7
    assert list(gridloop.load(ALONE, {"sensors.own.kind": "scada"}).sensors) == ["own"]


def test_check_proposes_meters_beside_the_default_sensor():
    loaded = gridloop.load(ALONE)
    further = FurtherMeters(signals=["p"], pmu_buses=[], is_fewest=True)
    assert list(new_sensors(loaded, "raw", further, taken=())) == ["further_meters"]


def test_a_built_in_class_is_its_kind():
    entry = gridloop.load(with_mine(kind=Passthrough)).estimators["mine"]
    assert (entry.kind, entry.target) == ("passthrough", "local")


def test_a_class_is_the_very_object_and_gets_objects_as_options(tmp_path):
    seen = []

    class Recording(Scaled):
        def __init__(self, model, gain, network):
            super().__init__(model, gain)
            gain *= 2
            seen.append(network)

    network = object()
    gain = np.array([1.0])
    scenario = with_mine(kind=Recording, gain=gain, network=network)
    run = gridloop.run(scenario, {"estimators.raw.kind": Scaled}, out=tmp_path / "a", report=False)
    assert seen == [network] and gain == 1
    assert run.estimates("mine").iloc[:, 1:].equals(2 * run.estimates("raw").iloc[:, 1:])

    assert "cannot run by itself" in (run.path / "scenario.toml").read_text()
    with pytest.raises(gridloop.InputError, match="Recording was only in the memory"):
        gridloop.load(run.path)
    with pytest.raises(gridloop.InputError, match=r"only run on 'local' from its source.*inline"):
        gridloop.load(scenario, target="local")


def test_a_class_ignores_only_a_target_that_it_inherits_from_a_file(tmp_path):
    (tmp_path / "base.toml").write_text('extends = "wtg/noise"\ntarget = "pi"')
    scenario = {"extends": tmp_path / "base.toml", "estimators": {"mine": {"kind": Scaled}}}
    loaded = gridloop.load(scenario)
    assert loaded.estimators["mine"].target == "inline"
    assert loaded.estimators["paper"].target == "pi"
    assert "'mine' runs inline, and not on pi" in loaded.warnings[0]
