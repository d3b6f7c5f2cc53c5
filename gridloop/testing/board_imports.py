"""Checks that code can be imported with only the packages that a board gets."""

import json
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from importlib import metadata

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from gridloop.core.registry import CONTROLLERS, Registry
from gridloop.core.tracebacks import TESTBED_ONLY
from gridloop.hil.boards.packages import AGENT_REQUIRES
from gridloop.hil.targets.local import child_environment
from gridloop.scenarios.scenario import Scenario
from gridloop.testing.common import require

_TIMEOUT = 120.0  # s
_PROBE = """
import json, pkgutil, runpy, sys
from pathlib import Path
from gridloop.core.tracebacks import describe_exception, import_advice

home, absent = json.load(sys.stdin)

class Absent:
    def find_spec(self, name, *_):
        if name in absent:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)

sys.meta_path.insert(0, Absent())
file = home.rpartition(":")[0]
try:
    if file.endswith(".py"):
        sys.path.insert(0, str(Path(file).parent))
        runpy.run_path(file)
    else:
        pkgutil.resolve_name(home)
except Exception as error:
    sys.exit(describe_exception(error) + import_advice(error))
"""


def require_board_imports(registry: Registry, kind: str, scenario: Scenario) -> None:
    """Import a kind's class in a new process, from which all that a board lacks is hidden."""
    home = registry.kinds().get(kind, kind)
    programs = [program for entry in scenario.estimators.values() for program in entry.programs]
    if scenario.control and registry is CONTROLLERS:
        programs.append(scenario.control)  # also if it runs apart
    requires = [text for program in programs for text in program.requires]
    sent = _with_dependencies([*AGENT_REQUIRES, *requires])
    copied = ("gridloop", home.partition(":")[0].partition(".")[0])
    absent = [
        module
        for module, distributions in metadata.packages_distributions().items()
        if module not in (*copied, *sys.stdlib_module_names)
        and sent.isdisjoint(map(canonicalize_name, distributions))
    ]
    done = subprocess.run(
        [sys.executable, "-P", "-c", _PROBE],
        input=json.dumps([home, [*TESTBED_ONLY, *absent]]),
        env=child_environment(),
        capture_output=True,
        text=True,
        timeout=_TIMEOUT,
    )
    require(done.returncode == 0, f"{home} cannot be imported on a board: {done.stderr.strip()}")


def _with_dependencies(requirements: Iterable[str]) -> set[str]:
    """Return the names of these packages, and of all that they depend on."""
    names: set[str] = set()
    waiting = [Requirement(text) for text in requirements]
    while waiting:
        requirement = waiting.pop()
        name = canonicalize_name(requirement.name)
        if name in names:
            continue
        names.add(name)
        extras = [{"extra": extra} for extra in ("", *requirement.extras)]
        with suppress(metadata.PackageNotFoundError):
            for needed in map(Requirement, metadata.requires(name) or ()):
                if needed.marker is None or any(map(needed.marker.evaluate, extras)):
                    waiting.append(needed)
    return names
