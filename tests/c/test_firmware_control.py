"""Controllers in firmware: behind a pty with faults on the cable, and on emulated chips."""

import struct
import subprocess
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridloop
from gridloop.c import INCLUDE
from gridloop.c.wire import LIBRARY
from gridloop.c.wire.codec import MalformedError
from gridloop.c.wire.control_codec import decode_command, decode_control_welcome
from gridloop.c.wire.packets import Kind
from gridloop.core.control import SetPoint
from gridloop.hil.sweeps.flashed import SeveralFirmwaresError, flashed_on, require_one_firmware
from gridloop.hil.targets.factory import targets_for
from tests.c.bench import HERE, STRICT, Board, at_step, flip_a_bit
from tests.c.controllers import SOON, c_controller, commands, python_twin
from tests.c.sources import passthrough
from tests.c.uno import build_sketch, emulated_uno
from tests.hil.loop import tank
from tests.support import tool, write

CHIP = SOON | {"estimators.raw.kind": "mine.c"}
DOUBLE = CHIP | {"estimators.raw.build.precision": "double"}
QEMU = "qemu://cortex-m4"
ENDING = """command->idle = frame->time == 8;
    if (frame->time == 9) command->failure = "no solution";"""


def sources():
    passthrough()
    return c_controller(step=ENDING)


@pytest.fixture(autouse=True)
def files(own_folder):
    sources()


def firmware_for_posix(folder, overrides):
    """Build the project of `gridloop firmware` with the port for this computer."""
    with chdir(folder):
        gridloop.firmware(tank.scenario(sources()), DOUBLE | overrides, out="out")
        code = [*Path("out").glob("estimator/*.c"), *Path("out").glob("controller/*.c")]
        code += [LIBRARY[1], HERE / "posix_port.c"]
        flags = [*STRICT, "-Wno-unused-parameter", "-Iout/gridloop", f"-I{INCLUDE}"]
        subprocess.run([tool("gcc"), "-std=c99", *flags, *code, "-lm", "-o", "chip"], check=True)
    return folder / "chip"


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return firmware_for_posix(tmp_path_factory.mktemp("firmware"), {})


def run_on(board, overrides=None, kind="pi.c"):
    with board:
        return tank.run(kind, DOUBLE | (overrides or {}), target=f"serial://{board.path}")


def test_the_firmwares_set_points_equal_those_of_python_beside_it(program):
    on_chip = run_on(Board(program))
    beside = run_on(Board(program), kind=python_twin())
    table = commands(on_chip)
    assert list(table["status"]) == 8 * ["applied"] + ["idle", "failed"]
    assert table["message"][9] == "no solution" and (table["compute"] >= 0).all()
    assert list(table["applied"][:8]) == list(commands(beside)["applied"][:8])
    assert on_chip.truth["level"].iloc[-1] > 0.5
    for kind, words in [("pi.c", "in the firmware"), (python_twin(), "runs on the testbed")]:
        assert words in gridloop.load(tank.scenario(kind), CHIP, target=QEMU).notices[-1]


def test_in_real_time_a_slow_line_is_named(program):
    with Board(program) as board:
        target = f"serial://{board.path}?baud=1200"
        run = tank.run("pi.c", DOUBLE | {"clock": "realtime", "duration": 0.6}, target=target)
    assert any("cannot carry its set-points" in text for text in run.summary["warnings"])


@pytest.mark.parametrize(
    ("kind", "fault", "status", "words", "counts"),
    [
        (Kind.COMMAND, flip_a_bit, "lost", "set-points were corrupted", (0, 1)),
        (Kind.CONTROL, flip_a_bit, "lost", "inputs were corrupted", (0, 1)),
        (Kind.COMMAND, lambda data: b"", "lost", "lost on the serial line", (0, 0)),
        (Kind.ESTIMATE, flip_a_bit, "no_estimate", "", (1, 1)),
        (Kind.CONTROL, lambda data: 2 * data, "applied", "", (0, 0)),
        (Kind.COMMAND, lambda data: 2 * data, "applied", "", (0, 0)),
    ],
)
def test_a_fault_of_the_line_is_counted_and_gives_no_wrong_value(
    program, kind, fault, status, words, counts
):
    direction = "to_device" if kind == Kind.CONTROL else "to_host"
    run = run_on(Board(program, **{direction: at_step(3, fault, [kind])}), {"duration": 6})
    table = commands(run)
    assert list(table["status"]) == ["applied", "applied", status, "applied", "applied", "applied"]
    assert words in table["message"][2]
    line = run.summary["estimators"]["raw"]["serial"]
    assert (line["gaps"], line["corrupt_packets"]) == counts
    assert (run.steps("raw")["status"] != "ok").sum() == line["gaps"]
    # The controller's equation, over those frames that have reached it.
    was_stepped = kind == Kind.COMMAND or status == "applied"
    times = np.array([0, 1, 2, 3, 4, 5] if was_stepped else [0, 1, 3, 4, 5])
    errors = 1 - run.estimates("raw")["level"].to_numpy()[times]
    expected = errors / 2 + np.cumsum(np.diff(times, prepend=0) * errors) / 8 + times / 64
    assert np.allclose(table["applied"][3:], expected[-3:], rtol=0, atol=1e-12)


def test_after_a_lost_handshake_or_a_reset_the_controller_starts_afresh(program):
    board = Board(program, to_host=at_step(1, flip_a_bit, [Kind.CONTROL_WELCOME]))
    board.to_device = at_step(3, lambda data: board.reset(), [Kind.CONTROL])
    run = run_on(board, {"duration": 5})
    table = commands(run)
    assert list(table["status"]) == ["applied", "applied", "lost", "applied", "applied"]
    assert table["applied"][3] == (1 - run.estimates("raw")["level"].iloc[3]) / 2 + 3 / 64
    assert run.summary["estimators"]["raw"]["serial"]["resets"] == 1


def test_stale_firmware_is_refused_or_named(program, tmp_path, monkeypatch):
    with pytest.raises(gridloop.InputError, match=r"control: .* built for other options"):
        run_on(Board(program), {"control.gain": 2})
    with pytest.raises(gridloop.InputError, match=r"control\.build\.precision"):
        run_on(Board(program), {"control.build.precision": "single"})
    without = firmware_for_posix(tmp_path, {"control.enabled": False})
    with pytest.raises(gridloop.InputError, match="holds no controller"):
        run_on(Board(without))
    c_controller(step="/* edited */")
    warnings = run_on(Board(program), {"duration": 1}).summary["warnings"]
    assert any("another version of pi.c" in text for text in warnings)
    monkeypatch.setattr(tank.Tank, "set_points", [SetPoint("inflow", "m/s", high=9)])
    with pytest.raises(gridloop.InputError, match="other set-points"):
        run_on(Board(program))


def test_one_flashed_firmware_cannot_serve_two_gains():
    def needed(overrides):
        scenario = gridloop.load(tank.scenario("pi.c"), CHIP | overrides, target="serial:///dev/x")
        return flashed_on(targets_for(scenario))

    runs = [*needed({"control.enabled": False}), *needed({}), *needed({"control.timing.delay": 1})]
    require_one_firmware(runs)
    with pytest.raises(SeveralFirmwaresError, match="its controller"):
        require_one_firmware([*runs, *needed({"control.gain": 2})])


@pytest.mark.parametrize(
    ("build", "words"),
    [
        ({"precision": "double"}, "one precision"),
        ({"flags": ["-lm", "-Wl,-x"]}, "takes -Wl,-x only for all"),
        ({"sources": ["mine.c"]}, "only once"),
    ],
)
def test_a_build_that_a_firmware_cannot_follow_is_refused(build, words):
    with pytest.raises(gridloop.InputError, match=words):
        gridloop.firmware(tank.scenario("pi.c", build=build), CHIP, out="out")


def test_a_built_library_cannot_join_a_firmware():
    write("pi.so", "")
    with pytest.raises(gridloop.InputError, match="Give its source"):
        gridloop.load(tank.scenario("pi.so"), CHIP, target=QEMU)


@given(st.sampled_from([4, 8]), st.data())
def test_a_command_is_read_only_at_its_own_length(real_size, data):
    content = data.draw(st.binary(min_size=2 * real_size, max_size=2 * real_size))
    body = struct.pack("<IB", 9, 0) + content
    values = struct.unpack("<2f" if real_size == 4 else "<2d", content)
    np.testing.assert_array_equal(decode_command(body, 2, real_size).values, values)
    for wrong in (body[: data.draw(st.integers(0, len(body) - 1))], body + b"\0"):
        with pytest.raises(MalformedError):
            decode_command(wrong, 2, real_size)


counts = st.integers(-2, 3) | st.sampled_from([2**31 - 1, -(2**31)])


@given(counts, counts, st.integers(0, 3), st.binary(max_size=24))
def test_a_wild_body_raises_nothing_but_its_own_error(inputs, outputs, outcome, rest):
    head = bytes(16) + struct.pack("<iiB", inputs, outputs, outcome)
    for body in (rest, head + rest, head + bytes(4) + rest, head[-5:] + rest):
        with suppress(MalformedError):
            decode_control_welcome(body)
        with suppress(MalformedError):
            decode_command(body, 2, 4)


def with_flags_of_their_own():
    """Both files read the same macro, to which each table gives another value."""
    passthrough(init="gain *= SCALE;")
    write("law/inc/extra.h", "#define EXTRA SCALE\n")
    busy = "for (volatile int i = 0; i < 1000; i++) {} command->values[0] *= EXTRA;"
    kind = c_controller("law/pi.c", top="#include <extra.h>", step=busy)
    return kind, CHIP | {
        "estimators.raw.build": {"precision": "single", "flags": ["-DSCALE=1"]},
        "control.build": {"precision": "single", "flags": ["-DSCALE=0.5f", "-Iinc"]},
    }


@pytest.mark.acceptance
def test_the_closed_loop_on_qemu_equals_the_local_one():
    tool("arm-none-eabi-gcc")
    tool("qemu-system-arm")
    kind, overrides = with_flags_of_their_own()
    overrides |= {"sensors.scada.rate": 1.3, "duration": 20}  # times that a float must round
    there, here = (tank.run(kind, overrides, target=target) for target in (QEMU, "local"))
    assert there.truth.equals(here.truth) and there.truth["level"].max() > 0.5
    assert list(commands(there)["applied"]) == list(commands(here)["applied"])
    assert commands(there)["compute"].isna().all()
    assert there.steps("raw")["instructions"].max() < 100  # the controller takes thousands
    gridloop.firmware(tank.scenario(kind), overrides, out="out")
    subprocess.run([tool("make"), "-s", "-C", "out"], check=True)


@pytest.mark.acceptance
def test_the_loop_closes_on_an_uno(tmp_path):
    kind, overrides = with_flags_of_their_own()
    assert gridloop.firmware(tank.scenario(kind), overrides, out="out").has_controller
    firmware, _, _ = build_sketch("out", tmp_path / "build")
    with emulated_uno(firmware) as uno:
        run = tank.run(kind, overrides | {"duration": 3}, target=uno.address)
    assert list(commands(run)["status"]) == 3 * ["applied"]
    assert commands(run)["applied"][0] == pytest.approx(0.25, abs=0.01)
