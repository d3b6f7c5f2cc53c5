"""A new estimator in C, and its table in a new scenario."""

import re
from pathlib import Path

import tomlkit

from gridloop.core.errors import InputError
from gridloop.scenarios.authoring.template import write_new
from gridloop.scenarios.loader import load

_STARTER = Path(__file__).with_name("starter.c")
_CAPACITY = re.compile(r"(?<=#define MAX_CHANNELS )\d+")
_CAPACITY_STEP = 16  # channels
_PYTHON_EXAMPLE = re.compile(r'^# \[estimators\.mine\]\n# kind = "my_filter\.py.*\n', re.MULTILINE)
_TABLE = """\
[estimators.{name}]
kind = {kind}
memory = 20  # an option, which gl_init reads; in frames
# build = {{ precision = "single", sources = ["matrix.c"], flags = ["-O3"] }}
"""


def write_with_c_estimator(path: Path, text: str, inherited: list[str]) -> Path:
    """Write a template's text with an estimator in C, and beside it the source, which is returned.

    `inherited` names the estimators that the text has already. Nothing is overwritten.
    """
    source = path.with_suffix(".c")
    if source == path:
        raise InputError(f"give the name of the scenario, such as {path.with_suffix('.toml')}")
    if source.exists():
        raise InputError(f"cannot create {source}: File exists")
    names = ["mine", *(f"mine{number}" for number in range(2, len(inherited) + 2))]
    name = next(name for name in names if name not in inherited)
    table = _TABLE.format(name=name, kind=tomlkit.item(source.name).as_string())
    write_new(path, _PYTHON_EXAMPLE.sub(lambda example: table, text))
    try:
        write_new(source, _starter(_channel_count(path, name)))
    except InputError:
        path.unlink()
        raise
    return source


def _channel_count(path: Path, name: str) -> int:
    try:
        return len(load(path, {f"estimators.{name}.enabled": False}).channels)
    except InputError:  # as for a grid without a power flow, of which the user has been warned
        return 0


def _starter(channel_count: int) -> str:
    capacity = (channel_count // _CAPACITY_STEP + 1) * _CAPACITY_STEP
    return _CAPACITY.sub(str(capacity), _STARTER.read_text(encoding="utf-8"))
