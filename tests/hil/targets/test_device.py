"""Devices without an agent: the C example, a JSON client, and mbpoll."""

import csv
import subprocess

import numpy as np
import pytest

import gridloop
from tests.hil.targets.devices import Device, speaking_json
from tests.support import ONLY_RAW, ROOT, tool


@pytest.fixture
def with_device(quick):
    def run(device, overrides=None, **options):
        overrides = (
            ONLY_RAW
            | {"estimators.raw.target": "inline", "estimators.external.outputs": ["p", "q"]}
            | (overrides or {})
        )
        return quick(overrides, target="external", monitor=device, **options)

    return run


@pytest.mark.parametrize(
    ("clock", "overrides"),
    [
        ("lockstep", {"duration": 45}),
        ("lockstep", {"duration": 200, "plant.wind": {"kind": "turbulence", "mean": 11.5}}),
        (
            "lockstep",
            {
                "sensors.scada.link": "wan",
                "links.wan": {"kind": "delay", "mean": 0.3, "jitter": 0.3, "loss": 0.2},
            },
        ),
        ("realtime", {"duration": 3, "warmup": 0, "sensors.scada.rate": 1, "timing.deadline": 30}),
    ],
)
def test_the_c_example_matches_the_python_estimator(quick, clock, overrides):
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-O2"]
    subprocess.run(
        [tool("cc"), *flags, "-o", "wtg_qr", ROOT / "examples/wtg_qr.c", "-lm"], check=True
    )
    device = Device(
        lambda sensor, modbus, _: subprocess.run(
            ["./wtg_qr", "127.0.0.1", str(sensor), str(modbus)], timeout=60
        )
    )
    python = {
        "estimators.paper": {"correction": 0.0, "target": "inline"},
        "estimators.improved.enabled": False,
    }
    run = quick(
        overrides | python, "wtg/gross-errors", target="external", clock=clock, monitor=device
    )
    assert device.outcome().returncode == 0 and run.figure("external.coverage") > 0.5
    assert np.allclose(
        run.estimates("external"), run.estimates("paper"), rtol=0, atol=1e-5, equal_nan=True
    )
    ours = run.steps("paper")
    theirs = run.steps("external")
    assert list(map(list, ours["suspects"])) == list(map(list, theirs["suspects"]))
    assert ours["status"].equals(theirs["status"]) and theirs["compute"].max() > 0


def test_a_device_may_declare_that_it_has_no_alarms(with_device):
    device = speaking_json(lambda frame: {"sequence": frame["sequence"], "values": [1, 0]})
    run = with_device(device, {"estimators.external.detects": False, "duration": 7})
    assert device.outcome() == "finished" and run.figure("external.detects") is False


def test_json_answers_by_position_and_by_name(with_device):
    def answer(frame):
        values = [frame["time"], 1] if frame["sequence"] % 2 else {"q": 1, "p": frame["time"]}
        return {
            "sequence": frame["sequence"],
            "values": values,
            "sigma": 0.5,
            "suspects": ["pitch"],
            "compute": 0.0002 if frame["sequence"] > 1 else 400,
        }

    device = speaking_json(answer)
    run = with_device(device)
    assert device.outcome() == "finished" and run.passed
    assert "JSON takes seconds" in run.summary["warnings"][0]
    assert run.estimates("external").to_numpy().tolist() == [[time, time, 1] for time in range(30)]
    assert run.figure("external.timing.compute.max") == 0.0002
    assert run.figure("external.detection.false_alarm_rate") == 1


@pytest.mark.parametrize(
    ("bad", "status", "message"),
    [
        (b"hello", "invalid", "not a JSON object"),
        ({"sequence": 10, "values": [1]}, "invalid", "2 outputs"),
        ({"sequence": 10, "values": [1, "2"]}, "invalid", "real numbers"),
        ({"sequence": 10, "value": [1, 2]}, "invalid", "Did you mean 'values'?"),
        ({"sequence": 10, "values": [1, None]}, "partial", "for q"),
        ({"sequence": 10, "status": "unobservable"}, "unobservable", ""),
    ],
)
def test_a_bad_json_answer_costs_one_step(with_device, bad, status, message):
    device = speaking_json(
        lambda f: bad if f["sequence"] == 10 else {"sequence": f["sequence"], "values": [1, 2]}
    )
    steps = with_device(device).steps("external")
    assert list(steps["status"]) == ["ok"] * 9 + [status] + ["ok"] * 20
    assert message in steps["message"][9]


def test_an_answer_to_another_frame_does_not_advance_the_run(with_device):
    device = speaking_json(lambda frame: {"sequence": min(frame["sequence"], 8), "values": [1, 2]})
    run = with_device(device, {"estimators.external.timing.timeout": 0.5})
    assert run.status == "aborted" and run.figure("external.statuses.missing") == 22
    assert "answered frame 8 when frame 9 was due" in run.summary["reasons"][0]


def test_in_real_time_a_silent_device_leaves_a_gap(with_device):
    device = speaking_json(
        lambda f: None if 3 <= f["sequence"] <= 5 else {"sequence": f["sequence"], "values": [1, 2]}
    )
    run = with_device(
        device,
        {"duration": 1, "warmup": 0, "sensors.scada.rate": 10, "timing.deadline": 20},
        clock="realtime",
    )
    assert list(run.steps("external")["status"]) == ["ok"] * 2 + ["missing"] * 3 + ["ok"] * 5


def test_mbpoll_answers_by_the_written_register_map(with_device, tmp_path):
    mbpoll = [tool("mbpoll"), "-1", "-0", "-B"]

    def act(sensor, port, _):
        with (tmp_path / "out/registers.csv").open() as file:
            address = {
                row["name"]: row["address"]
                for row in csv.DictReader(file)
                if row["table"] == "holding"
            }

        def poll(kind, register, *values):
            command = [*mbpoll, "-p", str(port), "-t", kind, "-r", register, "127.0.0.1", *values]
            return subprocess.run(
                command, capture_output=True, text=True, check=True, timeout=20
            ).stdout.split()[-1]

        while poll("3:int", "0") != "1":
            pass
        poll("4:float", address["q"], "0.25")
        poll("4:float", address["p"], "1.5")
        poll("4:int", address["sequence"], "1")

    run = with_device(Device(act), {"duration": 1, "warmup": 0}, out="out")
    assert run.estimates("external").to_numpy().tolist() == [[0, 1.5, 0.25]]


def test_a_device_that_never_comes_is_named(with_device):
    run = with_device(None, {"estimators.external.timing.start_timeout": 0.3})
    assert run.status == "aborted"
    assert "no device connected as 'external' within 0.3 s" in run.summary["reasons"][0]


def test_beyond_loopback_the_device_must_be_named():
    with pytest.raises(gridloop.InputError, match=r"plc\.admit: give the device's IP address"):
        gridloop.load("wtg/noise", {"estimators.plc": {"target": "external", "host": "0.0.0.0"}})
