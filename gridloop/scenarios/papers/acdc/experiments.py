"""The runs with which the AC/DC paper's claims are tested."""

from typing import Any

from gridloop.models.acdc.vsc import ConverterLosses
from gridloop.scenarios.papers.acdc.measures import DC_STATES, DC_VOLTAGES, SHOWN, TUNED_VARIANCE
from gridloop.scenarios.papers.base import Experiment
from gridloop.scenarios.papers.controls import RETUNED, with_alarmist, with_blind

_FRAME_RATE = 50  # per second
_SPIKE_PROBABILITY = 1 / 150  # for each device and frame: one in 3 s
_RECORD_VOLTAGES = {"record": ["bus.*.v_*", "bus.*.v"]}
_BLIND = with_blind("acdc-kalman")
_TUNED = {"process_variance": TUNED_VARIANCE}
_CONVERTERS = "1234"
_DESCRIPTIONS = {
    "paper": "Our implementation of the published linear Kalman filter",
    "lossless": "Like paper, but its converters have no losses",
    "tuned": RETUNED,
    "pece": "Like paper, but it estimates its whole process noise matrix (PECE)",
    "half": "Like pece, with half the window",
    "quarter": "Like pece, with a quarter of the window",
    "diagonal": "Like pece, but it estimates only the diagonal of that matrix",
    "small_q": "Like paper, with the small process noise that is best without steps",
    "stiff": "Like paper, with hardly any process noise",
}


def _without(*estimators: str) -> dict[str, Any]:
    return {f"estimators.{name}.enabled": False for name in estimators}


def _filters(**options_by_name: dict[str, Any]) -> dict[str, Any]:
    """Return overrides that add or change variants of the paper's filter."""
    return {
        f"estimators.{name}": {"kind": "acdc-kalman", "description": _DESCRIPTIONS[name], **options}
        for name, options in options_by_name.items()
    }


def _pece_filters(window: int) -> dict[str, Any]:
    """Return overrides for both forms of PECE. As in the paper, two windows are not scored."""
    filters = _filters(
        pece={"pece": "full", "window": window},
        half={"pece": "full", "window": window // 2},
        quarter={"pece": "full", "window": window // 4},
        diagonal={"pece": "diagonal", "window": window},
    )
    return filters | {"warmup": 2 * window / _FRAME_RATE}


def _spikes(start: float) -> dict[str, Any]:
    """Return overrides for the errors of Fig. 11, in AC magnitudes and DC values."""
    common = {
        "sigmas": 4.5,
        "up_to": 22.5,
        "random_sign": True,
        "probability": _SPIKE_PROBABILITY,
        "start": start,
    }
    faults = [
        {"kind": "magnitude", "channels": ["bus.*.?.*", "branch.*.?.*"], **common},
        {"kind": "offset", "channels": ["*.v", "*.i"], **common},
    ]
    return {"faults": faults, "warmup": start}


def _dc_voltmeters_apart() -> dict[str, Any]:
    """Return overrides that move the DC voltmeters to a sensor that `paper` does not read."""
    others = ["bus.[1359].?.*", "bus.1[134].?.*", "converter.*", *DC_STATES]
    others += [f"branch.{line}.from.*" for line in ("9-15", "13-16", "11-17", "7-18")]
    voltmeters = {"kind": "pmu", "rate": _FRAME_RATE, "accuracy_class": 0.5, "signals": DC_VOLTAGES}
    return {
        "sensors.pmus.signals": others,
        "sensors.voltmeters": voltmeters,
        "estimators.paper.sensors": ["pmus"],
    }


def _lossless_plant() -> dict[str, Any]:
    """Return overrides for transistors without losses, whose model still has them."""
    ideal = {"forward_drop": [], "commutation_time": 0.0}
    lossy = ConverterLosses().model_dump(include=set(ideal))
    return {
        "plant.converters": dict.fromkeys(_CONVERTERS, ideal),
        "model.converters": dict.fromkeys(_CONVERTERS, lossy),
    }


EXPERIMENTS = {
    "baseline": Experiment(
        purpose="The filter with fixed process noise, its variants, nonlinear WLS and improved",
        scenario="acdc/baseline",
        overrides={
            **_RECORD_VOLTAGES,
            **_filters(
                paper={"watch": [*SHOWN, *DC_VOLTAGES]},
                lossless={"losses": False, "watch": DC_VOLTAGES},
                tuned={**_TUNED, "watch": SHOWN},
            ),
            **_BLIND,
            "duration": 40,
        },
        seeds=5,
        quick={"duration": 5},
        quick_seeds=3,
    ),
    "unused-voltmeters": Experiment(
        purpose="A control: the filter gets no reading of a DC voltage",
        scenario="acdc/baseline",
        overrides={
            **_RECORD_VOLTAGES,
            **_without("wls", "improved"),
            **_dc_voltmeters_apart(),
            "duration": 15,
        },
        seeds=4,
        quick={"duration": 2},
    ),
    "lossless-plant": Experiment(
        purpose="A control: the transistors have no losses, but the lossy model is unchanged",
        scenario="acdc/baseline",
        overrides={
            **_RECORD_VOLTAGES,
            **_without("wls", "improved"),
            **_lossless_plant(),
            **_filters(lossless={"losses": False}),
            "duration": 15,
        },
        seeds=4,
        quick={"duration": 2},
    ),
    "pece": Experiment(
        purpose="PECE in both forms, and with shorter windows",
        scenario="acdc/baseline",
        overrides={
            **_RECORD_VOLTAGES,
            **_without("wls", "improved"),
            **_pece_filters(2000),
            **_BLIND,
        },
        seeds=3,
        quick={**_pece_filters(100), "duration": 5.5},
        quick_seeds=3,
    ),
    "step": Experiment(
        purpose="A step in a converter's power, also for filters with little process noise",
        scenario="acdc/step",
        overrides={
            **_RECORD_VOLTAGES,
            **_without("wls"),
            "duration": 23.1,
            **_filters(
                small_q={**_TUNED, "remove_bad_data": False},
                stiff={"process_variance": 1e-10, "remove_bad_data": False},
            ),
            **_BLIND,
        },
        seeds=4,
        quick={
            "estimators.pece.window": 50,
            "estimators.diagonal.window": 50,
            "warmup": 2,
            "events.0.at": 2.6,
            "duration": 3.7,
        },
        quick_seeds=3,
    ),
    "bad-data": Experiment(
        purpose="Errors on each of the 66 devices, about one in 3 s, all in the same runs",
        scenario="acdc/baseline",
        overrides={
            **_RECORD_VOLTAGES,
            **_without("wls", "improved"),
            "duration": 50,
            **_filters(pece={"pece": "full", "window": 500}, tuned=_TUNED),
            **with_alarmist("passthrough"),
            **_BLIND,
            **_spikes(start=20),
        },
        seeds=4,
        quick={"duration": 6, "estimators.pece.window": 50, **_spikes(start=2)},
        quick_seeds=3,
    ),
    "field": Experiment(
        purpose="All estimators under field conditions, in shortened runs",
        scenario="acdc/field",
        overrides={**_RECORD_VOLTAGES, "duration": 16, "events.0.at": 8},
        seeds=4,
        quick={"duration": 2, "events.0.at": 1.5},
    ),
    "clocked": Experiment(
        purpose="Execution time",
        scenario="acdc/baseline",
        overrides={
            **_RECORD_VOLTAGES,
            **_without("improved"),
            "duration": 20,
            **_pece_filters(200),
            **_without("half", "quarter"),
        },
        quick={"duration": 6, "warmup": 4.2},
        timed=True,
    ),
}
