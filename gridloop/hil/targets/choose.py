"""From a target's name to the peer that stands for it."""

from gridloop.core.errors import OptionError, suggest
from gridloop.hil.targets.inline import InlinePeer
from gridloop.hil.targets.peer import Peer
from gridloop.hil.targets.process import LocalPeer
from gridloop.scenarios.scenario import EstimatorEntry, Scenario

_BUILT_IN = {"local": LocalPeer, "inline": InlinePeer}


def peer_for(scenario: Scenario, entry: EstimatorEntry) -> Peer:
    if entry.target in _BUILT_IN:
        return _BUILT_IN[entry.target](scenario, entry)
    has_own = "target" in scenario.document.table["estimators"][entry.name]
    key = ("estimators", entry.name, "target") if has_own else ("target",)
    raise OptionError(key, f"there is no target '{entry.target}'. {suggest(entry.target, _BUILT_IN)}")
