import json
import os
import pty
import select
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import gridloop
from tests.acceptance.lab import Lab, sh
from tests.c import sources
from tests.c.controllers import SOON, c_controller, commands
from tests.hil.loop import tank
from tests.network.mqtt.brokers import ONE_FILTER, Mosquitto
from tests.support import (
    GRIDLOOP,
    OLD_STYLE_ESTIMATOR,
    ONLY_RAW,
    At,
    as_flags,
    cli,
    estimator_file,
    eventually,
    listening_agent,
    tool,
    write,
)
from tests.tutorial import follow

pytestmark = pytest.mark.acceptance
PATIENT = {
    "timing.deadline": 30,
    "timing.overrun": "queue",
}  # a busy machine must not change a status
ROUTES = pytest.mark.parametrize("direct", [False, True], ids=["tunnel", "direct"])


@pytest.fixture(scope="module")
def shared_lab():
    with Lab() as lab:
        yield lab


@pytest.fixture(scope="module")
def config_with_board(shared_lab, tmp_path_factory):
    config = tmp_path_factory.mktemp("config")
    added = shared_lab.add("pi", env=os.environ | {"GRIDLOOP_CONFIG": str(config)})
    assert added.returncode == 0, added.stderr
    return config


@pytest.fixture
def lab(shared_lab, config_with_board):
    """With the board added as `pi`. The test must leave no process and no run's files there."""
    shutil.copytree(config_with_board, os.environ["GRIDLOOP_CONFIG"])
    yield shared_lab
    shared_lab.link("up")
    eventually(lambda: not shared_lab.processes() and not list(shared_lab.scratch.iterdir()))


def test_add_repeats_cheaply_and_check_measures(lab):
    again = lab.add("pi")
    assert (again.returncode, again.stderr) == (0, "")
    assert lab.address in cli("board", "list").stdout
    for flag in ("--tunnel", "--direct"):
        found = json.loads(cli("board", "check", "pi", flag, "--json").stdout)
        assert abs(found["clock_offset"]) <= found["round_trip"]["max"] and found["frame_rate"] >= 1
        assert (
            found["host"]["route"] == flag[2:] and found["host"]["gridloop"] == gridloop.__version__
        )
    assert "Highest frame rate" in cli("board", "check", "pi").stdout


@ROUTES
@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
def test_a_users_estimator_runs_as_it_does_here(lab, quick, clock, direct):
    write("my code/a table.txt", "2.5")
    step = "frame.values[:] *= self.gain\nif frame.sequence == 7: 1 / 0"
    setup = "self.gain = float(open(table).read()); print('user', os.getuid())"
    overrides = estimator_file(step, setup, "table: str", path="my code/it's $mine.py")
    overrides |= {
        "estimators.mine.files": "my code/a table.txt",
        "estimators.mine.table": "my code/a table.txt",
    }
    overrides |= {
        "estimators.paper.enabled": True,
        "duration": 3,
        "warmup": 0,
        "sensors.scada.rate": 4,
    } | PATIENT
    there, here = quick(overrides, target="pi", clock=clock, direct=direct), quick(overrides)
    for name in ("mine", "paper"):
        assert np.allclose(
            there.estimates(name), here.estimates(name), rtol=0, atol=1e-9, equal_nan=True
        )
    log = (there.path / "logs/mine.log").read_text()
    assert "user 4242" in log and "ZeroDivisionError" in log
    assert there.figure("mine.host.peak_memory") > 1e7 and there.figure("mine.host.cpu_load") > 0


def test_a_closed_loop_is_identical_on_the_board_and_here(lab):
    step = "return [0.5 * (1 - values[0]), os.getuid()]"
    kind = tank.controller_file(step, outputs='["inflow", "lid"]')
    link = {"kind": "delay", "mean": 0.5, "jitter": 0.4, "loss": 0.2}
    overrides = {"duration": 40, "links.wan": link, "control.timing.link": "wan"}
    there, *here = (tank.run(kind, overrides, target) for target in ("pi", "local", "inline"))
    for run in here:
        assert run.truth.equals(there.truth)
        assert run.estimates("raw").equals(there.estimates("raw"))
    assert there.truth["level"].iloc[-1] == pytest.approx(1, abs=0.3)
    user = there.commands.query("set_point == 'lid'")["applied"].dropna()
    assert set(user) == {4242}
    ideal = tank.run(kind, overrides, "pi", ideal=True).commands
    assert set(ideal.query("set_point == 'lid'")["applied"].dropna()) == {os.getuid()}


def test_c_is_compiled_on_the_board_and_its_crash_is_named(lab, quick):
    overrides = sources.project(step='if (frame->sequence == 4) { printf("bye"); raise(SIGBUS); }')
    overrides |= {"duration": 5, "warmup": 0}
    there, here = quick(overrides, target="pi"), quick(overrides)
    assert there.estimates("mine").equals(here.estimates("mine"))
    assert list(there.steps("mine")["status"][:4]) == ["ok", "ok", "ok", "missing"]
    assert "signal 7 (Bus error)" in there.steps("mine")["message"][3]
    assert sources.log_of(there) == "bye"


def test_a_controller_in_c_is_compiled_on_the_board_and_its_crash_is_named(lab):
    run = tank.run(c_controller(step="if (frame->time == 3) abort();"), SOON, target="pi")
    assert list(commands(run)["status"][:5]) == 3 * ["applied"] + 2 * ["missing"]
    assert any("its controller was ended by signal 6" in text for text in run.summary["warnings"])


def test_requires_and_plugins_are_brought_to_the_board(lab, quick, tmp_path, monkeypatch):
    write("site/ours-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: ours\nVersion: 1\n")
    write(
        "site/ours-1.dist-info/entry_points.txt",
        "[gridloop.estimators]\nours = ours.mine:Mine\n"
        "[gridloop.controllers]\ntheirs = their_control:Mine\n",
    )
    tank.controller_file("return [os.getuid()]", inputs='["p"]', outputs='["power_limit"]')
    write("site/ours/__init__.py", "")
    estimator_file("", setup="import jinja2", path="site/ours/mine.py")
    shutil.move("control.py", "site/their_control.py")  # earlier tests left `control` on the path
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path / "site")])
    overrides = ONLY_RAW | {"estimators.raw": {"kind": "ours", "requires": "jinja2>=3.1.3"}}
    run = quick(overrides | {"control.kind": "theirs"}, target="pi")
    assert run.figure("raw.coverage") == 1 and run.commands["requested"][0] == 4242


DEBIANS_SCIPY = [
    "python3-numpy",
    "python3-scipy",
    "libblas3",
    "liblapack3",
    "libgfortran5",
    "liblbfgsb0",
]


def test_a_board_with_debians_numpy_and_scipy_runs_filterpy(shared_lab, quick):
    added = shared_lab.add("debian", "--python", shared_lab.debian_python(*DEBIANS_SCIPY))
    assert added.returncode == 0, added.stderr
    # With a prior of 0 and equal variances, the Kalman update halves a measurement.
    step = """
        from filterpy.kalman import update
        one = np.eye(len(frame.values))
        frame.values[:], _ = update(x=0 * frame.values, P=one, z=frame.values, R=one, H=one)
    """
    setup = "import filterpy.kalman, scipy; print(scipy.__file__, np.__file__)"
    overrides = estimator_file(step, setup) | {"estimators.mine.requires": ["filterpy"]}
    run = quick(overrides, target="debian")
    assert np.allclose(2 * run.estimates("mine").iloc[:, 1:], run.measurements.iloc[:, 1:], 1e-12)
    log = (run.path / "logs/mine.log").read_text()
    assert "dist-packages/scipy" in log and "dist-packages/numpy" in log


def test_a_users_ssh_configuration_does_not_get_in_the_way(lab, quick, monkeypatch):
    settings = [
        "ClearAllForwardings yes",
        "ControlMaster auto",
        f"ControlPath {lab.folder}/control",
        "ControlPersist 60",
        "RemoteCommand true",
        "RequestTTY force",
        "ExitOnForwardFailure yes",
        "SessionType none",
        "StdinNull yes",
        "ForkAfterAuthentication yes",
        "LogLevel QUIET",
    ]
    with socket.create_server(("127.0.0.1", 0)) as taken:  # as by the user's own login
        settings.append(f"LocalForward 127.0.0.1:{taken.getsockname()[1]} 127.0.0.1:8888")
        config = write("ssh_config", "\n".join(settings)).resolve()
        # ssh finds its configuration through the password file, and not through HOME.
        ssh = write("bin/ssh", f'#!/bin/sh\nexec {tool("ssh")} -F "{config}" "$@"\n')
        ssh.chmod(0o755)
        monkeypatch.setenv("PATH", str(ssh.resolve().parent), prepend=os.pathsep)
        for direct in (False, True):
            run = quick(ONLY_RAW, target="pi", direct=direct)
            assert np.array_equal(run.estimates("raw"), run.measurements)


def test_a_board_that_forbids_tunnels_says_so(lab, quick):
    authorized = lab.folder / "key.pub"
    key = authorized.read_text()
    authorized.write_text(f"no-port-forwarding {key}")
    try:
        with pytest.raises(gridloop.RunError, match="AllowTcpForwarding yes"):
            quick(ONLY_RAW, target="pi")
    finally:
        authorized.write_text(key)


def test_a_file_that_the_board_lacks_points_to_files(lab, quick):
    write("gains.txt", "2")
    with pytest.raises(gridloop.InputError, match=r"gains\.txt.*`files`"):
        quick(estimator_file("", "open('gains.txt').close()"), target="pi")


def test_the_import_paths_of_release_0_1_work_on_a_board(lab, quick):
    write("old.py", OLD_STYLE_ESTIMATOR)
    run = quick({"estimators.old.kind": "old.py:Old"}, target="pi")
    assert run.figure("old.coverage") == 1 and run.estimates("old").equals(
        run.estimates("improved")
    )


def test_two_boards_take_part_in_one_run(lab, open_page):
    assert lab.add("lan", "--direct").returncode == 0
    overrides = {
        "estimators.paper.target": "pi",
        "estimators.improved.target": "lan",
        "duration": 10,
    }
    page = open_page(gridloop.run("wtg/noise", overrides).report_path)
    assert "Route\ttunnel\tdirect" in page.inner_text("main")


def test_a_sweep_on_a_board_takes_turns_even_with_two_jobs(lab):
    setup = "busy = os.path.expanduser('~/busy'); os.mkdir(busy); time.sleep(1); os.rmdir(busy)"
    result = gridloop.sweep(
        "wtg/noise", None, estimator_file("", setup) | {"duration": 8}, seeds=4, jobs=2, target="pi"
    )
    assert result.statuses == {"passed": 4} and set(result.table["target"]) == {"pi"}


@pytest.mark.parametrize(("transport", "direct"), [("tcp", False), ("tcp", True), ("udp", True)])
def test_the_nordic_grid_streams_to_a_board(lab, quick, transport, direct):
    overrides = {"duration": 4, "sensors.pmus.transport": transport}
    there, here = (
        quick(overrides, "nordic/topology-heavy", target=where, direct=direct)
        for where in ("pi", "inline")
    )
    for name in ("paper", "wls", "improved"):
        assert np.allclose(there.estimates(name), here.estimates(name), rtol=0, atol=1e-9)
    with pytest.raises(gridloop.InputError, match="UDP cannot pass through the SSH tunnel"):
        quick({"sensors.pmus.transport": "udp"}, "nordic/steady", target="pi")


@ROUTES
def test_events_reach_a_board_through_the_broker(lab, quick, direct):
    overrides = {
        "duration": 0.5,
        "estimators.blind.enabled": False,
        "estimators.static.enabled": False,
    }
    there, here = (
        quick(overrides, "microgrid/wifi", target=where, direct=direct)
        for where in ("pi", "inline")
    )
    for name in ("paper", "periodic", "improved"):
        assert np.allclose(there.estimates(name), here.estimates(name), rtol=0, atol=1e-7)


def test_a_board_gets_the_credentials_of_a_broker_that_only_the_testbed_can_reach(
    lab, quick, monkeypatch
):
    with Mosquitto(tls=True, password="s3cret") as broker:
        monkeypatch.setenv("GRIDLOOP_MQTT_USERNAME", "lab")
        monkeypatch.setenv("GRIDLOOP_MQTT_PASSWORD", "s3cret")
        assert quick(
            ONE_FILTER | broker.overrides | {"duration": 0.3}, "microgrid/ideal", target="pi"
        ).passed


def test_an_altered_agent_is_replaced(lab, quick):
    (source,) = lab.home.glob(".local/share/gridloop/agents/*/gridloop/estimators/passthrough.py")
    source.write_text(
        source.read_text().replace("Estimate(frame.values", "Estimate(0 * frame.values")
    )
    run = quick(ONLY_RAW, target="pi")
    assert np.array_equal(run.estimates("raw"), run.measurements)


@ROUTES
def test_only_the_board_can_read_the_sensors(lab, quick, direct):
    def answers(source):
        code = f"""
import socket
address = ("{lab.testbed}", {watch.endpoints[0]["port"]})
server = socket.create_connection(address, 5, ("{source}", 0))
server.send(bytes.fromhex("000100000006010400000002"))
assert server.recv(99)
"""
        return (
            subprocess.run(lab.inside(sys.executable, "-c", code), capture_output=True).returncode
            == 0
        )

    seen = []
    watch = At((0, lambda: seen.extend([answers(lab.board), answers(lab.neighbour)])))
    quick(ONLY_RAW, target="pi", direct=direct, monitor=watch)
    assert seen == [direct, False]


@pytest.mark.parametrize(
    ("flags", "options", "remedy"),
    [
        ([], {"identity": "wrong_key"}, "ssh-copy-id -p 2222 -i "),
        (
            ["--ssh-option", "StrictHostKeyChecking=no"],
            {"known_hosts": "changed_hosts"},
            "ssh-keygen",
        ),
        (
            ["--ssh-option", "StrictHostKeyChecking=no"],
            {"known_hosts": "no_hosts"},
            "on a terminal",
        ),
        (["--python", "python-that-is-not-there"], {}, "sudo apt install python3"),
        (["--python", "pypy3"], {}, "has Python 3.9, and 3.11 or newer is needed"),
    ],
)
def test_a_failure_is_one_sentence_with_its_remedy(lab, flags, options, remedy):
    if "pypy3" in flags and "Python 3.9" not in sh(tool("pypy3"), "-V"):
        pytest.skip("this system's pypy3 is not an old Python")
    began = time.monotonic()
    result = lab.add("other", *flags, **options, stdin=subprocess.DEVNULL)
    assert time.monotonic() - began < 15
    assert result.returncode == 3 and remedy in result.stderr and result.stderr.count("\n") == 1
    assert list(gridloop.list_boards()) == ["pi"]


def test_on_a_terminal_ssh_asks_about_a_new_host_key(lab):
    access = [
        "--identity",
        lab.folder / "key",
        "--ssh-option",
        f"UserKnownHostsFile={Path('new_hosts').resolve()}",
    ]
    terminal, child_end = pty.openpty()
    command = [*GRIDLOOP, "board", "add", "new", lab.address, *access]
    with subprocess.Popen(command, preexec_fn=lambda: os.login_tty(child_end)) as child:
        shown = b""
        while b"(yes/no" not in shown:
            assert select.select([terminal], [], [], 30)[0], shown
            shown += os.read(terminal, 4096)
        os.write(terminal, b"yes\n")
        assert child.wait(60) == 0
    assert "ssh-ed25519" in Path("new_hosts").read_text()


@ROUTES
@pytest.mark.parametrize("mishap", ["killed", "cut"])
def test_a_mishap_in_lockstep_keeps_the_earlier_data(lab, quick, mishap, direct):
    act = lab.kill if mishap == "killed" else lambda: lab.link("down")
    overrides = estimator_file("time.sleep(0.02)") | {"duration": 100, "timing.timeout": 2}
    run = quick(overrides, target="pi", direct=direct, monitor=At((20, act)))
    answered = run.estimates("mine").dropna()
    assert run.status == "aborted" and 20 <= len(answered) < 100
    assert np.array_equal(answered, run.measurements[: len(answered)])
    eventually(lambda: not lab.processes())  # with the link still cut
    assert lab.board not in sh("ps", "-o", "args", "--ppid", os.getpid())


@pytest.mark.parametrize("mishap", ["killed", "cut"])
def test_a_board_that_drops_out_in_real_time_leaves_a_gap_and_is_taken_back(lab, quick, mishap):
    actions = (
        [(1, lab.kill)]
        if mishap == "killed"
        else [(1, lambda: lab.link("down")), (4, lambda: lab.link("up"))]
    )
    overrides = ONLY_RAW | {
        "duration": 15,
        "warmup": 0,
        "sensors.scada.rate": 4,
        "timing.timeout": 1,
    }
    overrides |= PATIENT
    run = quick(overrides, target="pi", clock="realtime", monitor=At(*actions))
    statuses = list(run.steps("raw")["status"])
    assert run.passed and len(statuses) == 60 and statuses[0] == statuses[-1] == "ok"
    assert run.figure("raw.statuses.missing") >= 4 and run.journal["text"].iloc[-1] == "It is back."


def test_killing_the_testbed_ends_an_agent_that_hangs(lab):
    overrides = estimator_file("print('hanging'); sum(range(10**12))") | {"timing.timeout": 99}
    with subprocess.Popen(
        [*GRIDLOOP, "run", "wtg/noise", "--target", "pi", "--out", "out", *as_flags(overrides)]
    ) as testbed:
        eventually(
            lambda: (
                Path("out/logs/mine.log").exists()
                and "hanging" in Path("out/logs/mine.log").read_text()
            )
        )
        testbed.kill()
    eventually(lambda: not lab.processes(), patience=8)


def test_an_agent_started_by_hand_serves_across_the_network(lab, quick, monkeypatch):
    monkeypatch.setenv("GRIDLOOP_TOKEN", "a secret")
    with listening_agent(f"{lab.neighbour}:0", prefix=lab.inside()) as (target, _):
        run = quick(ONLY_RAW, target=target)
    assert np.array_equal(run.estimates("raw"), run.measurements)


def assert_estimates_match_local(target, machine):
    there, here = (
        gridloop.run("wtg/gross-errors", target=where, report=False) for where in (target, "local")
    )
    assert there.figure("paper.host.machine") == machine
    for name in ("paper", "improved"):
        difference = np.abs(
            there.estimates(name).to_numpy() - here.estimates(name).to_numpy()
        ).max()
        print(machine, name, "numpy", there.figure("paper.host.numpy"), "differs by", difference)
        assert difference < 1e-9


def test_aarch64_under_emulation(lab):
    added = lab.add("arm64", "--python", lab.emulated_python("arm64", "qemu-aarch64"))
    assert added.returncode == 0 and "Fetching numpy" in added.stderr, added.stderr
    assert_estimates_match_local("arm64", "aarch64")


def test_armhf_under_emulation_with_debians_numpy(lab):
    refused = lab.add("arm32", "--python", lab.emulated_python("armhf", "qemu-arm"))
    assert (
        refused.returncode == 3
        and "`sudo apt install python3-numpy python3-scipy`" in refused.stderr
    )
    added = lab.add("arm32", "--python", lab.emulated_python("armhf", "qemu-arm", DEBIANS_SCIPY))
    assert added.returncode == 0 and "Fetching numpy" not in added.stderr, added.stderr
    assert_estimates_match_local("arm32", "armv7l")


def test_the_tutorial_on_a_board(lab):
    def is_wanted(command):
        return "gridloop new" in command or ("pi4" in command and "board add" not in command)

    printed = follow(is_wanted, lambda command: command.replace("pi4", "pi"))
    assert "1 passed" in printed["pytest --gridloop-target pi4"]


def test_the_tutorial_in_c_on_a_board(lab):
    def is_wanted(command):
        return any(word in command for word in ("new", "laptop", "pi4")) and " add " not in command

    follow(is_wanted, lambda command: command.replace("pi4", "pi"), page="c-tutorial.md")
    on_board = gridloop.open_run("runs/pi")
    assert on_board.figure("mine.target") == "pi"
    assert on_board.estimates("mine").equals(gridloop.open_run("runs/laptop").estimates("mine"))
