"""The experiments on which the DC microgrid paper's claims are judged."""

from typing import Any

from gridloop.scenarios.files import read_document
from gridloop.scenarios.papers.base import Experiment

STATIC = {
    "raw": {"static": 1.0, "static-2p5": 2.5, "static-3": 3.0},
    "wifi": {"static-0p75": 0.75, "static": 1.0, "static-2": 2.0},
    "steps": {
        "static-0p7": 0.7,
        "static": 1.0,
        "static-1p4": 1.4,
        "static-2": 2.0,
        "static-4": 4.0,
    },
}
"""For three experiments, the threshold of each set of static nodes, by the name of its estimator.

The lowest threshold needs at least about as many packets as the adaptive nodes.
"""
ADAPTIVE = {"tuned-0p7": 0.7, "tuned": 1.0, "tuned-2": 2.0, "tuned-4": 4.0}
"""The base threshold of each set of adaptive nodes."""
PERIODIC = {"periodic-7": 7.0, "periodic-15": 15.0, "periodic-35": 35.0, "periodic": 90.0}
"""The messages a second of each periodic node. No rate is in step with the frames."""

_SETTLING = "microgrid/settling"
_STEPS = "microgrid/steps"
_RARE_STEPS = "microgrid/rare-steps"
_NO_DELAY = {"kind": "delay"}
_SHORT = {"duration": 2}


def _without(*names: str) -> dict[str, Any]:
    """Return the overrides that switch off these estimators, and any nodes of the same name."""
    overrides = {f"estimators.{name}.enabled": False for name in names}
    for name in {"static", "periodic"}.intersection(names):
        overrides[f"sensors.{name}.enabled"] = False
        overrides[f"links.{name}.enabled"] = False
    return overrides


def _copy(scenario: str, estimator: str, name: str, **sensor_keys: Any) -> dict[str, Any]:
    """Return the overrides that add a copy of an estimator, with nodes and a medium of its own."""
    table = read_document(scenario).table
    original = table["estimators"][estimator]
    (nodes,) = original["sensors"]
    changes = ", ".join(f"{key} = {value:g}" for key, value in sensor_keys.items())
    # The one copy whose nodes are unchanged gets a link without delay.
    description = f"Like {estimator}, on nodes with {changes or 'no delay'}"
    return {
        f"estimators.{name}": original | {"description": description, "sensors": [name]},
        f"sensors.{name}": table["sensors"][nodes] | {"link": name} | sensor_keys,
        f"links.{name}": table["links"][nodes],
    }


def _copies(scenario: str, estimator: str, key: str, values: dict[str, float]) -> dict[str, Any]:
    """Return the overrides that add a copy of an estimator for each other value of a sensor key."""
    overrides: dict[str, Any] = {}
    for name, value in values.items():
        if name != estimator:
            overrides |= _copy(scenario, estimator, name, **{key: value})
    return overrides


def _without_averaging(*sensors: str) -> dict[str, Any]:
    """Return the overrides with which these nodes compare each sample with their threshold."""
    keys = {"rate": 10_000, "average": 1}
    return {f"sensors.{name}.{key}": keys[key] for name in sensors for key in keys}


_PAPER_ALONE = _without("static", "periodic", "tuned", "improved")
_ONE_ROUND_TRIP = _PAPER_ALONE | {
    "duration": 10,
    "sensors.adaptive.rate": 10,
    # So each node sends only its first value.
    "sensors.adaptive.delta": 1e6,
    "sensors.adaptive.heartbeat": 1000,
    "sensors.adaptive.adaptive.resolution": 0,  # the paper's trigger has no such floor
}

EXPERIMENTS = {
    "wifi": Experiment(
        purpose="The paper's run over a busy WiFi cell, but with nodes that average ten samples",
        scenario=_SETTLING,
        overrides=_without("tuned") | _copies(_SETTLING, "static", "delta", STATIC["wifi"]),
        seeds=10,
        quick=_SHORT,
        quick_seeds=3,
    ),
    "fast-wifi": Experiment(
        purpose="The same over high-speed WiFi, at 54 Mbit/s",
        scenario=_SETTLING,
        overrides=_PAPER_ALONE | {"links.adaptive.mbps": 54},
        seeds=8,
        quick_seeds=3,
    ),
    "ideal": Experiment(
        purpose="The same without delay",
        scenario=_SETTLING,
        overrides=_without("static", "tuned", "improved")
        | {"links.adaptive": _NO_DELAY, "links.periodic": _NO_DELAY},
        seeds=8,
        quick_seeds=3,
    ),
    "lorawan": Experiment(
        purpose="The same over LoRaWAN",
        scenario=_SETTLING,
        overrides=_PAPER_ALONE | {"links.adaptive": {"kind": "lorawan"}},
        seeds=8,
        quick_seeds=3,
    ),
    "raw": Experiment(
        purpose="The same over the busy cell, with the paper's nodes, which do not average",
        scenario=_SETTLING,
        overrides=_without("periodic", "tuned", "improved")
        | _copies(_SETTLING, "static", "delta", STATIC["raw"])
        | _without_averaging("adaptive", *STATIC["raw"]),
        seeds=8,
        quick={"duration": 1.2},
        quick_seeds=3,
    ),
    "fast-raw": Experiment(
        purpose="The same nodes over high-speed WiFi",
        scenario=_SETTLING,
        overrides=_PAPER_ALONE | _without_averaging("adaptive") | {"links.adaptive.mbps": 54},
        seeds=6,
        quick={"duration": 1.1},
        quick_seeds=1,
    ),
    "ideal-raw": Experiment(
        purpose="The same nodes without delay",
        scenario=_SETTLING,
        overrides=_PAPER_ALONE | _without_averaging("adaptive") | {"links.adaptive": _NO_DELAY},
        seeds=4,
        quick={"duration": 1.1},
        quick_seeds=1,
    ),
    "steps": Experiment(
        purpose="WiFi with load steps and tuned filters, at several thresholds and rates",
        scenario=_STEPS,
        overrides=_copies(_STEPS, "static", "delta", STATIC["steps"])
        | _copies(_STEPS, "tuned", "delta", ADAPTIVE)
        | _copies(_STEPS, "periodic", "rate", PERIODIC),
        seeds=8,
        quick=_SHORT,
        quick_seeds=1,
    ),
    "rare-steps": Experiment(
        purpose="LoRaWAN with a load step every 30 s, beside the same nodes without delay",
        scenario=_RARE_STEPS,
        overrides=_copy(_RARE_STEPS, "tuned", "undelayed") | {"links.undelayed": _NO_DELAY},
        seeds=4,
        quick=_without("static", "periodic") | {"duration": 60},
        quick_seeds=3,
    ),
    "field": Experiment(
        purpose="WiFi with load steps, a wrong model and real meters",
        scenario="microgrid/field",
        seeds=4,
        quick={"duration": 0.5},
        quick_seeds=1,
    ),
    "consensus": Experiment(
        purpose="Each node measures one round trip over WiFi, and the nodes agree on the average",
        scenario=_SETTLING,
        overrides=_ONE_ROUND_TRIP,
        seeds=10,
        quick=_SHORT,
        quick_seeds=6,
    ),
    "no-consensus": Experiment(
        purpose="The same, but the nodes give their neighbours' messages no weight",
        scenario=_SETTLING,
        overrides=_ONE_ROUND_TRIP | {"sensors.adaptive.adaptive.gain": 1e-9},
        seeds=3,
        quick=_SHORT,
        quick_seeds=2,
    ),
}
