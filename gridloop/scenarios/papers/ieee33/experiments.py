"""The battery paper's experiments, their controls, and the comparison with the baselines.

Table numbers are that paper's; see docs/reference/references.md.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from gridloop.scenarios.papers.base import Experiment
from gridloop.scenarios.papers.controls import FROZEN, RETUNED, with_alarmist, with_blind
from gridloop.scenarios.papers.ieee33.measures import FAULTS, LEVELS, READINGS

# The logarithm of the ratio of the two SOC errors is about -0.16, and scatters by 0.24 from run to
# run. So 40 seeds show the gain at all five levels with a probability of over 90 %, and 20 of 35 %.
_GAIN_SEEDS = 40
_QUICK_PACE = 10
"""A quick reproduction goes through Table III this many times as fast."""
_BLIND_SOC = {
    "estimators.blind": {
        "kind": "frozen",
        "description": FROZEN,
        "method": "battery-ekf",
        "sensors": ["batteries"],
    }
}
# At constant loads, any one estimate of the voltages would stay right without further readings.
_MOVING_LOADS = {
    "plant.load_factor": {"kind": "sine", "mean": 1.0, "amplitude": 0.15, "period": 150.0}
}


def _only(baseline: str | None) -> dict[str, Any]:
    """Return the overrides that disable the estimators of `ieee33/noise`, but `paper` and one."""
    names = "isolated", "wls", "improved"
    return {f"estimators.{name}.enabled": name == baseline for name in names}


def _noise(*, process: float, batteries: float, voltages: float, powers: float) -> dict[str, Any]:
    """Return the overrides for one noise level.

    `process` is the batteries' process noise. The other three are the sigmas of the batteries'
    meters and of the grid's, as fractions of their ratings.
    """
    return {
        "record": ["bess.*", "bus.*.vm", "bus.*.va"],
        "sensors.batteries.rated_sigma": batteries,
        "sensors.grid.rated_sigma": {"*": powers, "bus.*.vm": voltages},
        "plant.batteries.alpha.process_noise": process,
        "plant.batteries.beta.process_noise": process,
    }


def _table_1_row(reading: str, level: int) -> Experiment:
    row = LEVELS.index(level)
    noise = _noise(
        process=level * READINGS[reading],
        batteries=level / 1000,
        voltages=level / 1000,
        powers=level / 100,
    )
    return Experiment(
        purpose=f"Table I, row {row + 1}, in the {reading} reading",
        scenario="ieee33/noise",
        overrides=noise | _only("isolated"),
        seeds=2,
        quick={"duration": 20},
        quick_seeds=1,
        # With the same seeds, the five rows would be one sample on five scales.
        seed_offset=1000 * row,
    )


def _plain_row(level: int) -> Experiment:
    row = _table_1_row("plain", level)
    # The gain grows during a run, so a quick reproduction keeps the full length.
    return replace(row, overrides={**row.overrides, **_BLIND_SOC}, seeds=_GAIN_SEEDS, quick={})


def _cell_meters_row(level: int) -> Experiment:
    row = _table_1_row("plain", level)
    return replace(
        row,
        purpose=f"Control: row {LEVELS.index(level) + 1} without the converters' meters",
        overrides={**row.overrides, "sensors.batteries.signals": ["bess.*.v", "bess.*.i"]},
        seeds=3,
    )


def _table_2_scenario(scenario: int, level: int) -> Experiment:
    noise = _noise(
        process=level * READINGS["plain"], batteries=level / 1000, voltages=0.005, powers=0.05
    )
    return Experiment(
        purpose=f"Table II, scenario {scenario}",
        scenario="ieee33/noise",
        overrides=noise | _only("wls") | _MOVING_LOADS | with_blind("holistic"),
        seeds=4,
        quick={"duration": 150},
        quick_seeds=3,
    )


def _table_3(purpose: str, wrong: Collection[str], stand_ins: dict[str, Any]) -> Experiment:
    """Return Table III with errors in only the `wrong` channels, and the same noise in any case."""
    overrides = _only(None) | stand_ins
    quick = {"duration": 1500 / _QUICK_PACE}
    for index, (channel, (start, end)) in enumerate(FAULTS.items()):
        if channel not in wrong:
            # The fault stays in the scenario, since its times say where the claims look.
            overrides[f"faults.{index}.factor"] = 1.0
        quick[f"faults.{index}.start"] = start / _QUICK_PACE
        quick[f"faults.{index}.end"] = end / _QUICK_PACE
    return Experiment(
        purpose=purpose,
        scenario="ieee33/bad-data",
        overrides=overrides,
        seeds=4,
        quick=quick,
        quick_seeds=3,
    )


EXPERIMENTS = {
    **{f"plain-{level}": _plain_row(level) for level in LEVELS},
    **{f"small-{level}": _table_1_row("small", level) for level in LEVELS},
    **{f"cell-meters-{level}": _cell_meters_row(level) for level in LEVELS},
    "voltage-1": _table_2_scenario(scenario=1, level=1),
    "voltage-2": _table_2_scenario(scenario=2, level=9),
    "bad-data": _table_3("Table III", FAULTS, with_blind("holistic") | with_alarmist("holistic")),
    "current-error": _table_3("Table III, the current's error alone", ["bess.alpha.i"], _BLIND_SOC),
    "no-error": _table_3("Control: Table III without its errors", [], {}),
    "exact": Experiment(
        purpose="The baselines, with an exact model",
        scenario="ieee33/noise",
        # The search changes nothing here.
        overrides={"estimators.tuned": {"kind": "holistic", "description": RETUNED}},
        seeds=3,
        quick={"duration": 20},
    ),
    "field": Experiment(
        purpose="The baselines, under field conditions",
        scenario="ieee33/field",
        seeds=10,
        quick={"duration": 20},
        quick_seeds=1,
        seed_offset=200,  # the seeds of the case study's table
    ),
    "clocked": Experiment(
        purpose="Execution time",
        scenario="ieee33/noise",
        overrides=_noise(process=5e-5, batteries=0.001, voltages=0.001, powers=0.01) | _only(None),
        quick={"duration": 300},
        timed=True,
    ),
}
