"""Every field of an `Estimate` reaches the run's tables, from an agent and from a JSON device."""

import json
from dataclasses import fields

import numpy as np
import pyarrow.parquet as pq
import pytest

from gridloop import Estimate
from gridloop.hil.targets.reply import Reply
from tests.hil.targets.devices import speaking_json
from tests.support import ROOT, estimator_file, write

OUTPUTS = ["bus.1.vm", "bus.2.vm"]
NOTHING_FOUND = {
    "status": "ok",
    "message": "",
    "suspects": [],
    "alarm": False,
    "wrong_branches": [],
    "topology_alarm": False,
    "diagnostics": None,
    "wrong_parameters": [],
    "model_alarm": False,
}
# What each step adds to its values, and the cells of its row that this changes.
STEPS = [
    ({}, {}),
    ({"sigma": [0.25, 0.5]}, {}),
    ({"suspects": ["bus.2.vm", 0, 1]}, {"suspects": ["bus.2.vm", "bus.1.vm"], "alarm": True}),
    ({"alarm": True}, {"alarm": True}),
    ({"wrong_branches": "1-2"}, {"wrong_branches": ["1-2"], "topology_alarm": True}),
    ({"topology_alarm": True}, {"topology_alarm": True}),
    (
        {"wrong_parameters": ["branches.1-2.x"]},
        {"wrong_parameters": ["branches.1-2.x"], "model_alarm": True},
    ),
    ({"model_alarm": True}, {"model_alarm": True}),
    ({"message": "a remark"}, {"message": "a remark"}),
    ({"diagnostics": {"iterations": 3}}, {"diagnostics": '{"iterations": 3.0}'}),
    ({"status": "unobservable"}, {"status": "unobservable"}),
]
ANSWERS = [{"values": [1.5, 2.5]} | given for given, _ in STEPS]


@pytest.fixture
def three_buses():
    return write(
        "three.toml",
        f"""
        duration = {len(STEPS)}
        warmup = 0
        plant = {{ kind = "grid", file = '{ROOT / "tests/release/0.1/scenarios/three.m"}' }}
        sensors.scada = {{ kind = "scada", signals = {json.dumps(OUTPUTS)}, rate = 1 }}
        """,
    )


def assert_all_fields_arrived(run, estimator):
    rows = pq.read_table(run.path / f"steps/{estimator}.parquet").to_pylist()
    stored = [{name: row[name] for name in NOTHING_FOUND} for row in rows]
    assert stored == [NOTHING_FOUND | cells for _, cells in STEPS]
    assert run.estimates(estimator)[OUTPUTS].iloc[0].tolist() == [1.5, 2.5]
    assert run.sigmas(estimator)[OUTPUTS].iloc[1].tolist() == [0.25, 0.5]
    assert run.summary["estimators"][estimator]["model_errors"] == {
        "alarms": 2,
        "alarm_rate": 2 / (len(STEPS) - 1),  # the unobservable step gives no verdict
        "parameters": {"branches.1-2.x": 1 / (len(STEPS) - 1)},
    }


def test_the_steps_above_cover_every_field():
    declared = {field.name for field in fields(Estimate)}
    assert {name for answer in ANSWERS for name in answer} == declared
    assert {*NOTHING_FOUND, "values", "sigma"} == declared


def test_every_field_arrives_through_the_agent(quick, three_buses):
    kind = estimator_file(f"return Estimate(**{ANSWERS}[frame.sequence - 1])")[
        "estimators.mine.kind"
    ]
    run = quick({"duration": len(STEPS), "estimators.mine.kind": kind}, three_buses)
    assert_all_fields_arrived(run, "mine")


def test_every_field_arrives_through_a_json_device(quick, three_buses):
    device = speaking_json(
        lambda frame: {"sequence": frame["sequence"]} | ANSWERS[frame["sequence"] - 1]
    )
    overrides = {
        "duration": len(STEPS),
        "estimators.external": {"kind": "external", "outputs": OUTPUTS},
    }
    run = quick(overrides, three_buses, target=None, monitor=device)
    assert_all_fields_arrived(run, "external")


def test_the_steps_table_begins_with_the_columns_of_release_0_1(quick):
    released = pq.read_schema(ROOT / "tests/formats/run-1/steps/paper.parquet")
    present = pq.read_schema(quick({"duration": 6}).path / "steps/paper.parquet")
    assert list(present)[: len(released)] == list(released)


@pytest.mark.parametrize(
    "findings",
    [
        {"suspects": ["no channel"]},
        {"wrong_branches": [7]},
        {"diagnostics": {"iterations": "many"}},
        {"diagnostics": [1]},
        {"no finding": True},
    ],
)
def test_findings_that_a_table_could_not_hold_are_refused_on_arrival(findings):
    answer = {"sequence": 1, "compute": 0.0, "status": "ok", "message": "", "findings": findings}
    with pytest.raises((KeyError, TypeError, ValueError, AttributeError)):
        Reply.of(answer, np.zeros(2), 2, set(OUTPUTS))
