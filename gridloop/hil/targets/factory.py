"""Chooses the class of target that a scenario names for an estimator."""

from gridloop.core.errors import InputError, OptionError, suggest
from gridloop.hil.boards.inventory import RESERVED, find_board, list_boards
from gridloop.hil.targets.base import Target
from gridloop.hil.targets.debug import DebugTarget
from gridloop.hil.targets.device.target import DeviceTarget
from gridloop.hil.targets.inline import InlineTarget
from gridloop.hil.targets.local import LocalTarget
from gridloop.hil.targets.ssh import SshTarget
from gridloop.hil.targets.tcp import TcpTarget
from gridloop.scenarios.scenario import EstimatorEntry, Scenario

_BUILT_IN: dict[str, type[Target]] = {
    "local": LocalTarget,
    "inline": InlineTarget,
    "external": DeviceTarget,
}


def target_for(scenario: Scenario, entry: EstimatorEntry, debug: bool = False) -> Target:
    """Return an estimator's target, which has not opened any connection yet.

    Raises `OptionError`, for the key that named it, if there is no such target.
    """
    if entry.target == "inline" and entry.code and entry.code.build:
        return LocalTarget(scenario, entry)  # a crash of C must not end the testbed
    if debug and entry.target == "inline":
        return DebugTarget(scenario, entry)
    if entry.target in _BUILT_IN:
        return _BUILT_IN[entry.target](scenario, entry)
    try:
        return _remote_target(scenario, entry)
    except InputError as error:
        is_set_for_estimator = "target" in scenario.document.table["estimators"][entry.name]
        key = ("estimators", entry.name, "target") if is_set_for_estimator else ("target",)
        raise OptionError(key, str(error)) from None


def _remote_target(scenario: Scenario, entry: EstimatorEntry) -> Target:
    name = entry.target
    if name.startswith("tcp://"):
        return TcpTarget(scenario, entry)
    if not name.startswith("ssh://"):
        boards = list_boards()
        if name not in boards:
            known = [*RESERVED, *boards, "ssh://USER@HOST", "tcp://HOST:PORT"]
            raise InputError(f"there is no target or board '{name}'. {suggest(name, known)}")
    return SshTarget(scenario, entry, find_board(name))
