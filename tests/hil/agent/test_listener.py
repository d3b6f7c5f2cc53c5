"""An agent that was started by hand, as a tcp:// target."""

import json
import os
import socket
import struct
import subprocess
import uuid
from pathlib import Path

import numpy as np
import pytest

import gridloop
from gridloop.core.sockets import split_address
from tests.hil.loop import tank
from tests.support import (
    GRIDLOOP,
    ONLY_RAW,
    as_flags,
    cli,
    estimator_file,
    eventually,
    listening_agent,
    processes_with,
    write,
)


def packet(message):
    text = json.dumps(message).encode()
    return b"GLP1" + struct.pack(">II", len(text), 0) + text


def test_bad_callers_are_refused_and_the_next_run_is_served(quick, monkeypatch):
    monkeypatch.setenv("GRIDLOOP_TOKEN", "a-secret-token")
    hello = {
        "type": "hello",
        "protocol": 1,
        "version": gridloop.__version__,
        "token": "a-secret-token",
    }
    with listening_agent() as (target, _):
        address = split_address(target.removeprefix("tcp://"))
        for data, refusal in [
            (b"GET / HTTP/1.1\r\n\r\n", b"not gridloop's protocol"),
            (b"GLP1" + struct.pack(">II", 5000, 0), b"over the limit of 4096"),
            (packet([1, 2]), b"malformed"),
            (packet(hello | {"protocol": 2}), b"protocol 1"),
            (packet(hello | {"version": "0.0"}), b"install the same version"),
            (packet(hello | {"token": None}), b"token is wrong"),
            (packet(hello) + b"GLP1" + struct.pack(">II", 2**31, 2**31), b"over the limit"),
            (packet(hello) + packet({"type": "setup"}), b"broken"),
        ]:
            with socket.create_connection(address, timeout=20) as caller:
                caller.sendall(data)
                assert refusal in caller.makefile("rb").read()

        with (
            monkeypatch.context() as wrong,
            pytest.raises(gridloop.InputError, match="token is wrong"),
        ):
            wrong.setenv("GRIDLOOP_TOKEN", "another")
            quick(ONLY_RAW, target=target)
        with socket.create_connection(address):  # a caller that says nothing holds nobody up
            there, here = quick(target=target), quick()
    assert all(there.estimates(name).equals(here.estimates(name)) for name in ("paper", "improved"))
    assert not any(
        b"a-secret-token" in path.read_bytes() for path in there.path.rglob("*") if path.is_file()
    )


def test_it_loads_only_what_its_own_command_line_names(quick):
    offered = estimator_file("", path="board/mine.py")
    trap = estimator_file("", setup="open('loaded', 'w')", path="trap.py")
    with listening_agent("0", "--estimator", "board/mine.py:Mine") as (target, _):
        assert target.startswith("tcp://127.0.0.1:")
        run = quick(offered, target=target)
        assert np.array_equal(run.estimates("mine"), run.measurements)
        with pytest.raises(gridloop.InputError, match=r"--estimator trap\.py:Mine"):
            quick(trap, target=target)
        with pytest.raises(gridloop.InputError, match="no estimator 'os"):
            quick(ONLY_RAW | {"estimators.raw.kind": "os.getcwd"}, target=target)
        with pytest.raises(gridloop.InputError, match="differs from this one"):
            quick(estimator_file("frame.values[0] = 1"), target=target)
        write("table.txt", "new")
        write("board/table.txt", "old")
        with pytest.raises(gridloop.InputError, match=r"copy of table\.txt differs"):
            quick(estimator_file("") | {"estimators.mine.files": "table.txt"}, target=target)
    assert not Path("loaded").exists()


def test_it_runs_built_in_controllers_and_those_that_it_offers():
    # Each reads its own file only in its step, though they are in different folders.
    reading = {"kind": "mine.py:Mine", "files": "a.txt", "file": "a.txt"}
    estimator_file("open(self.file).close()", "self.file = file", "file", path="one/mine.py")
    write("mine.py", Path("one/mine.py").read_text())
    kind = tank.controller_file("return [float(open(self.gain).read())]")
    code = Path("control.py").read_text().replace("gain: float = 1.0", "gain: str")
    for folder in (".", "two"):
        write(f"{folder}/control.py", code)
        write(f"{folder}/b.txt", "3")
    for folder in (".", "one"):
        write(f"{folder}/a.txt", "")
    own = {"kind": kind, "files": "b.txt", "gain": "b.txt"}
    pi = {"kind": "pi", "inputs": "level", "outputs": "inflow", "reference": 1, "kp": 0.3}
    flags = ["--estimator", "one/mine.py:Mine", "--controller", "two/control.py:Mine"]
    with listening_agent("0", *flags) as (target, _):
        run = tank.run(overrides={"estimators.raw": reading}, target=target, **own)
        assert list(run.truth["flow"][2:]) == [3] * 8
        assert tank.run(target=target, **pi).truth.equals(tank.run(**pi).truth)
        with pytest.raises(gridloop.InputError, match=r"control\.kind.*--controller mine\.py:Mine"):
            tank.run("mine.py:Mine", target=target)
        with pytest.raises(gridloop.InputError, match="no controller 'passthrough'"):
            tank.run("passthrough", target=target)
        write("b.txt", "4")
        with pytest.raises(gridloop.InputError, match=r"control\.kind.*copy of b\.txt differs"):
            tank.run(target=target, **own)


def test_an_estimator_that_hangs_is_ended_and_the_agent_goes_on(quick, monkeypatch):
    marker = uuid.uuid4().hex
    monkeypatch.setenv("MARKER", marker)
    hanging = estimator_file("if frame.time == 9: sum(range(10**12))") | {"timing.timeout": 1}
    with listening_agent("0", "--estimator", "mine.py:Mine") as (target, agent):
        assert quick(hanging, target=target).status == "aborted"
        eventually(lambda: processes_with(marker) == [agent.pid])
        flags = as_flags(hanging | {"timing.timeout": 999, "target": target})
        with subprocess.Popen([*GRIDLOOP, "run", "wtg/noise", "--out", "out", *flags]) as testbed:
            eventually(
                lambda: (
                    Path("out/steps/mine.arrows").exists()
                    and Path("out/steps/mine.arrows").stat().st_size
                )
            )
            testbed.kill()
        eventually(lambda: processes_with(marker) == [agent.pid])
        assert quick(ONLY_RAW, target=target).passed


def test_it_will_not_start_unprotected_or_on_a_port_in_use():
    without_token = {key: value for key, value in os.environ.items() if key != "GRIDLOOP_TOKEN"}
    result = cli("agent", "--listen", "0.0.0.0:0", env=without_token, timeout=15)
    assert result.returncode == 2 and "needs a token" in result.stderr
    with socket.create_server(("127.0.0.1", 0)) as holder:
        result = cli("agent", "--listen", f"127.0.0.1:{holder.getsockname()[1]}", timeout=15)
    assert result.returncode == 2 and result.stderr.endswith(
        "is in use: stop what holds it, or choose another.\n"
    )
