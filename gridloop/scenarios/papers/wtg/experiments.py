"""The wind turbine paper's experiments, and those that compare its method with `improved`."""

from gridloop.scenarios.papers.base import Experiment
from gridloop.scenarios.papers.controls import RETUNED, with_alarmist, with_blind

KIND = "wtg-wls"
PAPER_ALONE = {"estimators.improved.enabled": False}
TURBULENCE_PERCENTS = (2, 4)
UNCORRECTED = "uncorrected"
"""The name of the published method without its correction of bad data, eq. (5)."""

# From `python -m benchmarks.tuning.wtg`. The result for the field is in `wtg/field`.
TUNED_FOR_SMOOTH_WIND = {"kind": KIND, "description": RETUNED}
TUNED_FOR_GUSTS = {"kind": KIND, "description": RETUNED, "alpha": 1e-12}
TUNING = (
    "The estimator readings gives the measurements unchanged. The estimator tuned is the published "
    "method after a coordinate search on the seeds from 9001, over alpha, the size of the "
    "correction, the tolerance and the weights of the mechanical channels. In a smooth wind, no "
    "setting is 0.5 % better than the paper's. In gusts the search lowers alpha to 1e-12, which "
    "all but switches the test off, and in the field to 0.001."
)
_WITH_READINGS = {
    "estimators.readings": {"kind": "passthrough", "description": "The raw measurements"}
}
_BRIEFLY = {"duration": 15}


def _turbulence_experiment(percent: int) -> Experiment:
    wind = {"kind": "turbulence", "mean": 14, "intensity": percent / 100}
    return Experiment(
        purpose=f"Test 2 with a turbulence of {percent} %, to explain the error in wind speed",
        scenario="wtg/noise",
        overrides=PAPER_ALONE | {"duration": 125, "plant.wind": wind},
        seeds=8,
        quick_seeds=1,
    )


EXPERIMENTS = {
    "noise": Experiment(
        purpose="Test 2: accuracy under normal noise",
        scenario="wtg/noise",
        overrides=PAPER_ALONE | with_blind(KIND) | {"duration": 125},
        seeds=20,
        quick_seeds=10,
    ),
    "timing": Experiment(
        purpose="Test 1: iterations at twice the expected noise",
        scenario="wtg/timing",
        overrides=PAPER_ALONE,
        seeds=60,
        quick_seeds=6,
    ),
    "clocked": Experiment(
        purpose="Test 1: execution time",
        scenario="wtg/timing",
        overrides=PAPER_ALONE,
        seeds=3,
        timed=True,
    ),
    "gross-errors": Experiment(
        purpose="Test 3: the errors of Table IV",
        scenario="wtg/gross-errors",
        overrides={
            f"estimators.{UNCORRECTED}": {
                "kind": KIND,
                "description": "Like paper, but it does not correct bad data",
                "correction": 0,
            },
            **with_blind(KIND),
            **with_alarmist(KIND),
        },
        seeds=32,
        quick=PAPER_ALONE,
    ),
    "weaker-wind": Experiment(
        purpose="Test 3 in a wind of 12 to 13 m/s, to explain which errors are named",
        scenario="wtg/gross-errors",
        overrides=PAPER_ALONE | {"plant.wind.mean": 12.5, "plant.wind.amplitude": 0.5},
        seeds=16,
        quick_seeds=1,
    ),
    "ramp": Experiment(
        purpose="Fig. 1: a wind that rises slowly from 6 to 25 m/s",
        scenario="wtg/noise",
        overrides={
            **PAPER_ALONE,
            "duration": 2000,
            "plant.wind": {"kind": "ramp", "initial": 6, "final": 25},
            "sensors.scada.rate": 0.1,
        },
        quick={"duration": 500},
    ),
    **{f"turbulence-{percent}": _turbulence_experiment(percent) for percent in TURBULENCE_PERCENTS},
    "exact": Experiment(
        purpose="All estimators in a smooth wind, with an exact model",
        scenario="wtg/noise",
        overrides=_WITH_READINGS | {"duration": 125, "estimators.tuned": TUNED_FOR_SMOOTH_WIND},
        seeds=6,
        quick={"duration": 60},
        quick_seeds=1,
    ),
    "gusts": Experiment(
        purpose="All estimators in gusts, with an exact model",
        scenario="wtg/turbulent",
        overrides=_WITH_READINGS | {"duration": 200, "estimators.tuned": TUNED_FOR_GUSTS},
        seeds=6,
        quick=_BRIEFLY,
        quick_seeds=1,
    ),
    "field": Experiment(
        purpose="All estimators under field conditions",
        scenario="wtg/field",
        overrides=_WITH_READINGS | {"duration": 200},
        seeds=10,
        quick=_BRIEFLY,
        quick_seeds=1,
    ),
}
