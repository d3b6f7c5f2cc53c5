"""Which estimators go to a microcontroller, and how its address is read. No port is opened."""

import shutil
import tomllib
from pathlib import Path

import pytest

import gridloop
from gridloop.scenarios.serial_address import SerialAddress
from tests.support import ROOT, write

PORT = "serial:///no/such/port"


@pytest.fixture
def scenario():
    """The turbine with its Python estimator `paper`, and an estimator in C."""
    write("mine.c", "")
    return {"extends": "wtg/noise", "estimators": {"mine": {"kind": "mine.c"}}}


def targets(scenario, overrides=None, **flags):
    loaded = gridloop.load(scenario, overrides, **flags)
    return {name: loaded.estimators[name].target for name in ("mine", "paper")}


@pytest.mark.parametrize(
    ("address", "device", "baud"),
    [
        ("serial:///dev/ttyACM0?baud=9600", "/dev/ttyACM0", 9600),
        ("serial://com3", "COM3", 115200),
        ("serial:///dev/serial/by-path/pci-0:14.0", "/dev/serial/by-path/pci-0:14.0", 115200),
    ],
)
def test_an_address_gives_its_port_and_baud_rate(address, device, baud):
    assert SerialAddress.parse(address) == SerialAddress(device, baud)


@pytest.mark.parametrize(
    ("address", "problem"),
    [
        ("serial://", "names no serial port"),
        ("serial://dev/ttyACM0", "three slashes"),
        (f"{PORT}?baudrate=9600", "no parameter 'baudrate'"),
        (f"{PORT}?baud=0", "whole number"),
        (f"{PORT}?baud=fast", "whole number"),
        (f"{PORT}?baud=9600&baud=9600", "only once"),
    ],
)
def test_a_bad_address_is_refused(scenario, address, problem):
    with pytest.raises(gridloop.InputError, match=problem):
        gridloop.check(scenario, target=address)
    with pytest.raises(gridloop.InputError, match=problem):
        gridloop.add_board("uno", address)


@pytest.mark.parametrize("target", [PORT, "qemu://cortex-m4", "uno"])
def test_only_estimators_in_c_move(scenario, target):
    gridloop.add_board("uno", PORT)
    inline = scenario | {"target": "inline"}
    assert targets(inline, target=target) == {"mine": target, "paper": "inline"}
    assert targets(scenario | {"target": target}) == {"mine": target, "paper": "local"}
    for loaded in (
        gridloop.load(scenario, target=target),
        gridloop.load(scenario, {"target": target}),
    ):
        (notice,) = loaded.notices
        assert f"move to {target}: 'mine'." in notice
        assert "'paper' stays on local" in notice


def test_another_target_takes_them_back(scenario):
    moved = gridloop.load(scenario, target=PORT)
    assert targets(moved, target="inline") == {"mine": "inline", "paper": "inline"}
    assert not gridloop.load(moved, target="inline").notices


def test_without_c_source_a_microcontroller_is_refused(scenario):
    write("mine.so", "")
    for overrides in ({"estimators.mine.enabled": False}, {"estimators.mine.kind": "mine.so"}):
        with pytest.raises(gridloop.InputError, match=r"`target`.* none among .*--language c"):
            gridloop.load(scenario, overrides, target=PORT)
        with pytest.raises(gridloop.InputError, match="none among"):
            gridloop.load(scenario | {"target": PORT}, overrides)
    with pytest.raises(gridloop.InputError, match=r"estimators.paper.target: .* is in Python"):
        gridloop.load(scenario, {"estimators.paper.target": PORT})
    with pytest.raises(gridloop.InputError, match="Give its source"):
        gridloop.load(scenario, {"estimators.mine": {"kind": "mine.so", "target": PORT}})
    with pytest.raises(gridloop.InputError, match="none among"):
        gridloop.reproduce("wtg", quick=True, target=PORT)


def test_two_estimators_cannot_share_a_port_under_any_name(scenario):
    Path("link").symlink_to("/no/such/port")
    second = {"kind": "mine.c", "target": f"serial://{Path.cwd()}/link?baud=9600"}
    with pytest.raises(gridloop.InputError, match="'mine' and 'second' cannot both run on"):
        gridloop.run(scenario, {"estimators.mine.target": PORT, "estimators.second": second})
    with pytest.raises(gridloop.InputError, match="cannot both run on"):
        gridloop.check(scenario, {"estimators.second.kind": "mine.c"}, target=PORT)


@pytest.mark.parametrize(
    ("vary", "overrides", "seeds", "cause"),
    [
        ({"estimators.mine.gain": [1, 2]}, {}, 1, "they change its options"),
        ({"sensors.scada.sigma": [0.01, 0.02]}, {}, 1, "they change its channels"),
        ({"estimators.mine.build.flags": [["-O1"], ["-O2"]]}, {}, 1, "they change its source"),
        ({}, {"mismatch.parameters": {"*": 0.01}}, 2, ".mismatch. draws another model"),
    ],
)
def test_a_sweep_that_needs_several_firmwares_is_refused(scenario, vary, overrides, seeds, cause):
    with pytest.raises(gridloop.InputError, match=f"one flashed firmware .* since {cause}"):
        gridloop.sweep(scenario, vary, overrides, seeds=seeds, target=PORT)


def test_a_stress_test_leaves_out_the_conditions_that_need_other_firmware(scenario):
    class StopError(Exception):
        pass

    def stop_before_the_runs(done, total):
        raise StopError(total)

    planned = []
    for target in (PORT, "inline"):
        with pytest.raises(StopError) as stopped:
            gridloop.stress(scenario, target=target, out=target[:6], progress=stop_before_the_runs)
        planned += stopped.value.args
    assert planned == [7, 10]
    page = Path("serial/report.html").read_text()
    assert page.count("is left out. It is refused: one flashed firmware") == 3
    with pytest.raises(gridloop.InputError, match="one flashed firmware"):
        gridloop.stress(scenario, {"mismatch.parameters": {"*": 0.01}}, target=PORT)


def test_the_board_list_has_format_2_only_while_it_holds_a_serial_board():
    Path("config").mkdir()
    path = Path(shutil.copy(ROOT / "tests/formats/boards-1.toml", "config/boards.toml"))
    released = path.read_text()
    said = []
    assert gridloop.add_board("uno", PORT, say=said.append).is_serial
    assert "no serial port /no/such/port at present" in said[0]
    assert tomllib.loads(path.read_text())["format"] == 2
    gridloop.remove_board("uno")
    assert path.read_text().strip() == released.strip()
    with pytest.raises(gridloop.InputError, match="direct: only an SSH board"):
        gridloop.add_board("uno", PORT, direct=True)


def test_board_list_format_2_opens():
    Path("config").mkdir()
    shutil.copy(ROOT / "tests/formats/boards-2.toml", "config/boards.toml")
    boards = gridloop.list_boards()
    assert {name: board.is_serial for name, board in boards.items()} == {"pi4": False, "uno": True}
    assert SerialAddress.parse(boards["uno"].address).baud == 57600
