"""Chooses the class of target that a scenario names for an estimator."""

from gridloop.core.errors import InputError, KeyPath, OptionError, suggest
from gridloop.hil.boards.inventory import find_board
from gridloop.hil.targets.base import Target
from gridloop.hil.targets.debug import DebugTarget
from gridloop.hil.targets.device.target import DeviceTarget
from gridloop.hil.targets.inline import InlineTarget
from gridloop.hil.targets.local import LocalTarget
from gridloop.hil.targets.qemu import CORTEX_M4, QemuTarget
from gridloop.hil.targets.serial import SerialTarget
from gridloop.hil.targets.ssh import SshTarget
from gridloop.hil.targets.tcp import TcpTarget
from gridloop.scenarios.boards import RESERVED, list_boards
from gridloop.scenarios.microcontrollers import QEMU_SCHEME, serial_address_of
from gridloop.scenarios.scenario import EstimatorEntry, Scenario

_BUILT_IN: dict[str, type[Target]] = {
    "local": LocalTarget,
    "inline": InlineTarget,
    "external": DeviceTarget,
}


def targets_for(scenario: Scenario, debug: bool = False) -> list[Target]:
    """Return the targets of all estimators. Raises as `target_for`, and if two share a port."""
    targets = [target_for(scenario, entry, debug) for entry in scenario.estimators.values()]
    users: dict[str, str] = {}
    for target in targets:
        if isinstance(target, SerialTarget) and target.address:
            name = target.entry.name
            first = users.setdefault(target.address.port, name)
            if first != name:
                raise OptionError(
                    _naming_key(scenario, target.entry),
                    f"'{first}' and '{name}' cannot both run on {target.address.device}, since a "
                    "firmware holds one estimator. Give each a target of its own in its table, or "
                    f"set estimators.{name}.enabled to false.",
                )
    return targets


def target_for(scenario: Scenario, entry: EstimatorEntry, debug: bool = False) -> Target:
    """Return an estimator's target, which has not opened any connection yet.

    Raises `OptionError`, for the key that named it, if there is no such target.
    """
    if entry.target == "inline" and entry.builds:
        return LocalTarget(scenario, entry)  # a crash of C must not end the testbed
    if debug and entry.target == "inline":
        return DebugTarget(scenario, entry)
    if entry.target in _BUILT_IN:
        return _BUILT_IN[entry.target](scenario, entry)
    try:
        return _remote_target(scenario, entry)
    except InputError as error:
        raise OptionError(_naming_key(scenario, entry), str(error)) from None


def _naming_key(scenario: Scenario, entry: EstimatorEntry) -> KeyPath:
    is_set_for_estimator = "target" in scenario.document.table["estimators"][entry.name]
    return ("estimators", entry.name, "target") if is_set_for_estimator else ("target",)


def _remote_target(scenario: Scenario, entry: EstimatorEntry) -> Target:
    name = entry.target
    if name.startswith("tcp://"):
        return TcpTarget(scenario, entry)
    if name.startswith(QEMU_SCHEME):
        return QemuTarget(scenario, entry)
    if address := serial_address_of(name):
        return SerialTarget(scenario, entry, address)
    if not name.startswith("ssh://"):
        boards = list_boards()
        if name not in boards:
            known = [*RESERVED, *boards, "ssh://USER@HOST", "tcp://HOST:PORT"]
            known += ["serial://PORT", CORTEX_M4]
            raise InputError(f"there is no target or board '{name}'. {suggest(name, known)}")
    return SshTarget(scenario, entry, find_board(name))
