"""What can be checked of boards without one. tests/acceptance has the rest."""

import shutil
import threading
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import gridloop
from gridloop.hil.agent.host import UsageMeter, describe_host
from gridloop.hil.boards.install import agent_files
from gridloop.hil.boards.locking import taking_turns
from gridloop.hil.boards.packages import AGENT_REQUIRES, Resolver
from gridloop.hil.boards.platforms import Platform
from tests.support import ROOT, cli, free_port, tool, write

PI = {
    "python": "3.11.2",
    "abi": "cpython-311-arm-linux-gnueabihf",
    "machine": "aarch64",
    "libc": "glibc 2.36",
}


@pytest.mark.parametrize(
    ("facts", "tag"),
    [
        (PI, "manylinux_2_36_armv7l"),
        (PI | {"machine": "armv6l"}, "manylinux_2_36_armv6l"),
        (PI | {"abi": "cpython-313-aarch64-linux-gnu"}, "manylinux_2_36_aarch64"),
        (PI | {"abi": "cpython-312-x86_64-linux-musl", "libc": ""}, "musllinux_1_2_x86_64"),
    ],
)
def test_the_platform_comes_from_the_abi_and_not_the_kernel(facts, tag):
    assert Platform.of(facts).tags[0] == tag


def test_what_the_board_has_is_used_unless_it_is_too_old(tmp_path):
    def unpacked(name, version, *requires):
        return {
            "name": name,
            "version": version,
            "folder": f"{name}-{version}",
            "requires": requires,
        }

    facts = PI | {
        "installed": {"numpy": "1.24.2", "Helper": "1.0"},
        "requires": {},
        "private": [],
        "packages_folder": "",
    }
    facts["unpacked"] = [
        unpacked(
            "mine", "2.0", "numpy>=1.20", "helper>=2", "windows-only; sys_platform == 'win32'"
        ),
        unpacked("helper", "2.1"),
        unpacked("numpy", "2.0"),
    ]
    packages = Resolver(facts, tmp_path, print).resolve(["mine"])
    assert [package.folder for package in packages] == ["mine-2.0", "helper-2.1"]


def test_the_agent_asks_for_the_packages_own_versions_and_carries_no_plant():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert set(map(Requirement, AGENT_REQUIRES)) <= set(map(Requirement, declared))
    assert {name.split("/")[1] for name in agent_files()} == {
        "__init__.py",
        "c",
        "core",
        "models",
        "estimators",
        "controllers",
        "network",
        "hil",
    }


def test_board_list_format_1_opens_and_keeps_its_comments():
    Path("config").mkdir()
    shutil.copy(ROOT / "tests/formats/boards-1.toml", "config/boards.toml")
    pi4 = gridloop.list_boards()["pi4"]
    assert [pi4.part(name) for name in ("user", "host", "port")] == ["pi", "pi4.example", "2222"]
    assert pi4.direct is True
    assert cli("board", "remove", "zero").returncode == 0
    assert gridloop.list_boards() == {"pi4": pi4}
    assert "# on the bench" in Path("config/boards.toml").read_text()
    with pytest.raises(gridloop.InputError, match="Did you mean 'pi4'"):
        gridloop.check("wtg/noise", {"target": "pi3"})


@pytest.mark.parametrize(
    ("name", "address"),
    [
        ("a", "127.0.0.1"),
        ("a", "ssh://-oProxyCommand=x"),
        ("a", "ssh://pi:pw@127.0.0.1"),
        ("local", "ssh://127.0.0.1"),
    ],
)
def test_a_bad_name_or_address_is_refused(name, address):
    with pytest.raises(gridloop.InputError, match=r"should be ssh://|cannot be called"):
        gridloop.add_board(name, address)


def test_a_board_without_sshd_gets_its_remedy():
    tool("ssh")
    with pytest.raises(gridloop.RunError, match="enable SSH on the board"):
        gridloop.add_board("a", f"ssh://127.0.0.1:{free_port()}")
    assert gridloop.list_boards() == {}


def test_a_raspberry_pis_system_files_are_read(tmp_path):
    write("proc/device-tree/model", "Raspberry Pi 4 Model B Rev 1.4\0")
    write("sys/class/thermal/thermal_zone0/temp", "61337\n")
    # These flags tell of throttling in the past, before this run.
    flags = write("sys/devices/platform/soc/soc:firmware/get_throttled", "50000\n")
    assert describe_host(tmp_path)["model"] == "Raspberry Pi 4 Model B Rev 1.4"
    assert UsageMeter(tmp_path).stop()["throttled"] is False
    meter = UsageMeter(tmp_path)
    flags.write_text("50005\n")
    usage = meter.stop()
    assert (usage["temperature"], usage["throttled"]) == (61.337, True)


def test_runs_on_one_board_take_turns():
    order = []
    waiting = threading.Event()

    def second():
        with taking_turns(["b", "a"], lambda text: waiting.set()):
            order.append("second")

    with taking_turns(["a"], print):
        thread = threading.Thread(target=second)
        thread.start()
        assert waiting.wait(20)
        order.append("first")
    thread.join(20)
    assert order == ["first", "second"]
