"""External devices in a closed loop, as real clients over sockets."""

import csv
import json
import struct
import time
from pathlib import Path

import numpy as np
import paho.mqtt.client as paho
import pytest
from pymodbus.client import ModbusTcpClient

import gridloop
from gridloop import InputError
from gridloop.core.control import SetPoint
from tests.hil.loop import tank
from tests.hil.loop.test_control import commands
from tests.hil.targets.devices import Device, speaking_json

OWN = {"kind": "external", "outputs": ["inflow", "valve"]}
QUICK = {"clock": "realtime", "duration": 1.0, "sensors.scada.rate": 10, "timing.deadline": 20}


def scenario(control):
    return tank.scenario(**{"timing": {"delay": 0.5}} | control) | {
        "estimators": {"external": {"kind": "external", "outputs": ["level"]}}
    }


def run_with(device, control=OWN, overrides=None):
    return gridloop.run(scenario(control), overrides, out="out", monitor=device, report=False)


def fates(run, name="inflow"):
    table = commands(run)
    return table[table["set_point"] == name].reset_index(drop=True)


def lines(*answers):
    return b"\n".join(json.dumps(answer).encode() for answer in answers)


def test_json_set_points_act_whatever_the_estimate_is():
    answers = [
        {"values": [0], "set_points": [1, 0]},
        {"status": "unobservable", "set_points": {"valve": 0, "inflow": 2}},
        {"set_points": [30, 0]},
        {"values": [0]},
        {"values": [0], "set_points": {"valve": 0.5}},
        {"values": [0], "set_points": [4]},
        {"values": [0], "set_points": {"inflw": 4}},
        {"values": [0], "setpoints": [4, 0]},
        {"values": [0], "set_points": ["4", 0]},
        {"values": [0], "set_points": [5, None]},
    ]
    device = speaking_json(lambda f: {"sequence": f["sequence"]} | answers[f["sequence"] - 1])
    run = run_with(device)
    inflow = fates(run)
    expected = ["applied", "applied", "clipped", "idle", "refused", *["failed"] * 4, "applied"]
    assert list(inflow["status"]) == expected
    assert list(run.truth["flow"]) == [0, 1, 2, *[10] * 7]
    assert "'inflow'" in inflow["message"][6] and "'set_points'" in inflow["message"][7]
    assert list(fates(run, "valve")["status"][[4, 9]]) == ["applied", "refused"]
    assert list(run.steps("external")["status"][:3]) == ["ok", "unobservable", "invalid"]


@pytest.mark.parametrize("is_own", [True, False])
@pytest.mark.parametrize("clock", [{}, QUICK])
def test_only_the_first_answer_to_a_frame_that_is_due_acts(is_own, clock):
    def answer(frame):
        def said(sequence, value):
            own = {"set_points": [value, 0]} if is_own else {}
            return {"sequence": sequence, "values": [value]} | own

        now = frame["sequence"]
        return lines(said(now + 99, -1), said(now - 1, -2), said(now, now), said(now, -3))

    kind = tank.controller_file("return [values[0], time]", outputs='["inflow", "lid"]')
    run = run_with(speaking_json(answer), OWN if is_own else {"kind": kind}, clock)
    applied = fates(run).query("status == 'applied'")
    # In real time, a controller that is still busy skips a frame.
    assert len(applied) >= (2 if clock else 10)
    assert list(applied["applied"]) == list(applied.index + 1)
    if not is_own:
        times = fates(run, "lid").query("status == 'applied'")
        assert list(times["applied"]) == list(times["time"])


def test_a_controller_on_the_testbed_is_not_called_without_an_estimate_and_adds_no_latency():
    def answer(frame):
        estimate = {"status": "not_converged"} if frame["sequence"] == 2 else {"values": [3]}
        return {"sequence": frame["sequence"], "set_points": [9]} | estimate

    kind = tank.controller_file("clock.sleep(0 if time else 1); return values")
    run = run_with(speaking_json(answer), {"kind": kind}, {"duration": 3})
    assert list(fates(run)["status"]) == ["applied", "no_estimate", "applied"]
    assert list(run.truth["flow"]) == [0, 3, 3]
    assert run.steps("external")["latency"][0] < fates(run)["compute"][0]
    assert any("had no effect" in text for text in run.summary["warnings"])


def test_a_device_that_only_controls_does_not_fail_the_run():
    def answer(frame):
        return {"sequence": frame["sequence"], "status": "unobservable", "set_points": [1, 0]}

    assert run_with(speaking_json(answer), overrides={"duration": 3}).passed


def test_the_set_points_of_a_lost_device_are_missing():
    def answer(frame):
        return {"sequence": 1, "values": [0], "set_points": [frame["sequence"], 0]}

    run = run_with(speaking_json(answer), overrides={"duration": 3, "timing.timeout": 0.5})
    assert list(fates(run)["status"]) == ["applied", "missing", "missing"]
    assert list(run.truth["flow"]) == [0, 1, 1]


def test_in_real_time_a_frame_without_an_answer_is_late():
    def answer(frame):
        said = {"sequence": frame["sequence"], "set_points": [frame["sequence"], 0]}
        return None if frame["sequence"] in (2, 3) else said

    run = run_with(speaking_json(answer), overrides=QUICK)
    assert list(fates(run)["status"][:5]) == ["applied", "late", "late", "applied", "applied"]
    assert list(run.truth["flow"][5:]) == [0, 1, 1, 1, 4]


def words(layout, *numbers):
    data = struct.pack(f">{layout}", *numbers)
    return list(struct.unpack(f">{len(data) // 2}H", data))


def speaking_modbus(writes):
    """Return a device that makes the writes of `writes(frame, addresses)` for each frame."""

    def act(sensor_port, port, json_port):
        with Path("out/registers.csv").open() as file:
            rows = [row for row in csv.DictReader(file) if row["table"] == "holding"]
        addresses = {row["name"]: int(row["address"]) for row in rows}
        answered = 0
        with ModbusTcpClient("127.0.0.1", port=port) as client:
            while (due := client.read_input_registers(0, count=8).registers)[6] != 2:
                if due[1] > answered:
                    answered = due[1]
                    for address, values in writes(answered, addresses):
                        assert not client.write_registers(address, values).isError()
                time.sleep(0.005)
        return addresses

    return Device(act)


def test_a_modbus_set_point_is_never_torn_or_of_another_frame():
    def writes(frame, at):
        complete = (0, words("I", frame))
        number = (at["set_point_sequence"], words("I", frame))
        values = (at["inflow"], words("ff", frame, 0))
        return {
            1: [(0, words("IHHI4xfIff", 1, 0, 0, 0, 0.25, 1, 1, 0))],
            2: [number, values, (0, words("IH", 2, 1))],  # unobservable from here on
            3: [complete],
            4: [number, (at["inflow"], words("f", 4)[:1]), (at["valve"], words("f", 0)), complete],
            5: [values, complete],
            6: [complete, number, values],  # too late for its own frame
            7: [complete],
            8: [values, number, (0, words("I", 7)), complete],
            9: [(at["set_point_sequence"], words("Iff", 0, 9, 0)), complete],
            10: [(0, words("IHHI4xfIff", 9, 0, 0, 0, 0, 9, 9, 0)), number, complete],
        }[frame]

    device = speaking_modbus(writes)
    run = run_with(device)
    assert list(fates(run)["status"]) == [
        *("applied", "applied", "idle", "refused", "failed"),
        *("idle", "failed", "applied", "idle", "refused"),
    ]
    assert list(run.truth["flow"]) == [0, 1, 2, 2, 2, 2, 2, 2, 8, 8]
    assert fates(run, "valve")["status"][3] == "applied"
    assert "held 6 when frame 7" in fates(run)["message"][6]
    assert run.estimates("external")["level"][0] == 0.25
    released = {"sequence": 0, "status": 2, "suspect": 3, "compute": 4, "level": 8}
    assert device.outcome() == released | {"set_point_sequence": 10, "inflow": 12, "valve": 14}


def test_a_repeated_block_does_not_stand_in_for_the_next_frames_set_points():
    def writes(frame, at):
        complete = (0, words("I", frame))
        block = (at["set_point_sequence"], words("Iff", frame, frame, 0))
        only_number = (at["set_point_sequence"], words("I", frame))
        return [block, complete] * 2 if frame % 2 else [only_number, complete]

    run = run_with(speaking_modbus(writes), overrides={"duration": 4})
    assert list(fates(run)["status"]) == ["applied", "refused"] * 2


def test_only_the_float32_nearest_to_a_limit_is_not_clipped(monkeypatch):
    monkeypatch.setattr(tank.Tank, "set_points", [SetPoint("inflow", "", low=-0.1, high=0.1)])
    asked = [0.1, -0.1, np.nextafter(np.float32(0.1), np.float32(1))]
    device = speaking_modbus(
        lambda n, at: [(0, words("IHHI4xfIf", n, 0, 0, 0, 0, n, asked[n - 1]))]
    )
    inflow = fates(run_with(device, OWN | {"outputs": "inflow"}, {"duration": 3}))
    assert list(inflow["status"]) == ["applied", "applied", "clipped"]
    assert list(inflow["applied"]) == [0.1, -0.1, 0.1]


def test_the_same_device_serves_the_open_loop():
    device = speaking_modbus(lambda n, at: [(0, words("IHHI4xfIff", n, 0, 0, 0, 0, n, 1, 0))])
    run = run_with(device, OWN | {"enabled": False}, {"duration": 3})
    assert list(run.truth["flow"]) == [0] * 3 and run.figure("external.coverage") == 1
    assert any("had no effect" in text for text in run.summary["warnings"])


def test_set_points_over_mqtt_and_the_folder_holds_the_same_scenario():
    def act(sensor_port, modbus_port, json_port, port):
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)

        def answer(client, _, message):
            frame = json.loads(message.payload)
            if frame.get("finished"):
                client.disconnect()
                return
            said = {"sequence": frame["sequence"], "values": [0], "set_points": [frame["time"]]}
            client.publish("gridloop/estimates/external", json.dumps(said))

        client.on_message = answer
        client.connect("127.0.0.1", port)
        client.subscribe("gridloop/frames/external")
        client.publish("gridloop/estimates/external", "{}")
        client.loop_forever()

    control = OWN | {"outputs": "in*"}
    run = run_with(Device(act), control, {"estimators.external.mqtt_port": 0, "duration": 5})
    assert list(run.truth["flow"]) == [0, 0, 1, 2, 3]
    again = gridloop.load(run.path, {"plant.kind": tank.Tank})
    assert (again.control.kind, again.control.options) == ("external", {"outputs": "in*"})


@pytest.mark.parametrize(
    ("control", "estimator"),
    [
        ({"kind": "pi", "inputs": "level", "outputs": "inflow", "reference": 1}, "raw"),
        (OWN, "external"),
    ],
)
def test_an_added_device_controls_only_if_it_is_the_controller(control, estimator):
    assert gridloop.load(tank.scenario(**control), target="external").control.estimator == estimator


@pytest.mark.parametrize(
    ("control", "problem"),
    [
        ({"kind": "external"}, "control.outputs"),
        (OWN | {"outputs": []}, "control.outputs"),
        (OWN | {"port": 5021}, "control.port"),
        (OWN | {"outputs": "inflw"}, "control.outputs.*matches no set-point.*inflow"),
        (OWN | {"outputs": ["inflow", "in*"]}, "control.outputs.*more than once"),
        (OWN | {"outputs": "*"}, "control.outputs.*set the same thing"),
        (OWN | {"ideal": True}, "never given the truth"),
    ],
)
def test_a_mistake_is_named_before_the_device_is_awaited(control, problem):
    with pytest.raises(InputError, match=problem):
        run_with(None, control)
