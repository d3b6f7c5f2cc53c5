"""What many tests need: outside tools and data, the command line, and small estimators."""

import json
import os
import select
import shutil
import socket
import subprocess
import sys
import textwrap
import time
import tomllib
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import gridloop
from gridloop.core.frames import Frame
from gridloop.core.options import validate
from gridloop.core.randomness import Streams
from gridloop.core.ticks import to_ticks
from gridloop.plants.base import Surroundings
from gridloop.plants.wtg.plant import WindTurbine

ROOT = Path(__file__).parent.parent
GRIDLOOP = [sys.executable, "-m", "gridloop"]
SCADA_FILE = "wtg/scada/turbine_R80711_2017-2020_6.csv"
ONLY_RAW = {
    "estimators.paper.enabled": False,
    "estimators.improved.enabled": False,
    "estimators.raw.kind": "passthrough",
}
OLD_STYLE_ESTIMATOR = """
from gridloop.estimators.switching import Belief
from gridloop.estimators.wtg_tracker import TurbineTracker
from gridloop.models.wtg import TurbineModel

class Old(TurbineTracker):
    def __init__(self, model):
        assert isinstance(model, TurbineModel)
        super().__init__(model)
"""
"""A user's file with paths of release 0.1: a moved module, a renamed class, and a package."""


def lacking(what):
    """Skip for want of a tool, except where all tools were promised."""
    (pytest.fail if os.environ.get("GRIDLOOP_REQUIRE_TOOLS") else pytest.skip)(f"needs {what}")


def tool(name):
    return shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin:/sbin") or lacking(name)


def reference(name):
    path = ROOT.parent / "shared" / "data" / name
    return path if path.exists() else pytest.skip(f"needs the reference file ../shared/data/{name}")


def cli(*arguments, timeout=120, **options):
    return subprocess.run(
        [*GRIDLOOP, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )


class At(gridloop.Monitor):
    """Does things at given times of the run."""

    def __init__(self, *actions):
        self.actions = list(actions)

    def started(self, folder, manifest):
        self.endpoints = manifest.endpoints

    def progressed(self, time, tallies):
        if self.actions and time >= self.actions[0][0]:
            self.actions.pop(0)[1]()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def eventually(condition, patience=30.0):
    deadline = time.monotonic() + patience
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)
    return result


def processes_with(marker):
    """The live processes whose environment holds this text."""
    if not Path("/proc/self/environ").exists():
        pytest.skip("needs /proc")
    found = []
    for environment in Path("/proc").glob("[0-9]*/environ"):
        try:
            if marker.encode() in environment.read_bytes():
                found.append(int(environment.parent.name))
        except OSError:
            continue
    return found


def write(path, text):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
    return path


def install_plugin(folder, monkeypatch):
    """Make a package's modules and entry points visible until the test ends, as pip would."""
    project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    site = Path("site").resolve()
    info = site / f"{project['name'].replace('-', '_')}-1.dist-info"
    write(info / "METADATA", f"Metadata-Version: 2.1\nName: {project['name']}\nVersion: 1\n")
    lines = []
    for group, points in project["entry-points"].items():
        lines += [f"[{group}]", *(f"{kind} = {home}" for kind, home in points.items())]
    write(info / "entry_points.txt", "\n".join(lines))
    shutil.copytree(folder, site, dirs_exist_ok=True)
    monkeypatch.setattr(sys, "path", [*sys.path, str(site)])
    # Another test may have installed other modules of these names.
    own = {path.stem for path in site.iterdir()}
    for name in [name for name in sys.modules if name.partition(".")[0] in own]:
        del sys.modules[name]


def estimator_file(step, setup="", options="", path="mine.py"):
    """Write a passthrough whose step begins with this code. Return overrides that run it alone."""
    lines = [
        "import os, sys, time",
        "import numpy as np",
        "from gridloop import Estimate, Estimator",
        "class Mine(Estimator):",
        f"    def __init__(self, model, {options}):",
        "        self.outputs = [channel.name for channel in model.channels]",
        textwrap.indent(textwrap.dedent(setup), " " * 8),
        "    def step(self, frame):",
        textwrap.indent(textwrap.dedent(step), " " * 8),
        "        return Estimate(frame.values)",
    ]
    write(path, "\n".join(lines) + "\n")
    return ONLY_RAW | {"estimators.raw.enabled": False, "estimators.mine.kind": f"{path}:Mine"}


def as_flags(overrides):
    def text(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {json.dumps(value[key])}" for key in value) + "}"
        return str(value).lower() if isinstance(value, bool) else value

    return [part for key, value in overrides.items() for part in ("--set", f"{key}={text(value)}")]


def turbine(duration=1000.0, seed=0, notes=None, **options):
    note = (
        (lambda time, text: notes.append((time, text)))
        if notes is not None
        else lambda time, text: None
    )
    return WindTurbine(
        validate(WindTurbine.Options, options), Surroundings(duration, Streams(seed), note)
    )


def course(plant, times):
    """Each signal's truth at the given times."""
    rows = []
    for seconds in times:
        plant.advance(to_ticks(seconds))
        rows.append(plant.observe())
    return dict(zip((signal.name for signal in plant.signals), np.array(rows).T, strict=True))


def frame_of(values, time=0.0):
    values = np.array(values, dtype=float)
    return Frame(1, time, values, np.where(np.isnan(values), np.nan, time))


@contextmanager
def listening_agent(address="127.0.0.1:0", *flags, prefix=()):
    """Yields the target of a `gridloop agent`, and its process."""
    command = [*prefix, *GRIDLOOP, "agent", "--listen", address, *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as agent:
        try:
            assert select.select([agent.stderr], [], [], 60)[0]
            yield agent.stderr.readline().split()[-1], agent
        finally:
            agent.terminate()
