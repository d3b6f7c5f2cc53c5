"""The Nordic grid paper's experiments, and those that compare its method with `improved`."""

from gridloop.scenarios.papers.base import Experiment
from gridloop.scenarios.papers.controls import RETUNED, with_alarmist, with_blind
from gridloop.scenarios.papers.nordic.measures import TABLE_1, TABLE_2

PAPER_ALONE = {"estimators.wls.enabled": False, "estimators.improved.enabled": False}
WATCH_4032 = {"estimators.paper.watch": ["4032"]}
BLIND = with_blind("pmu-kalman")
ALARMIST = with_alarmist("linear-wls")  # only its alarms count, and this kind is the quickest

# From `python -m benchmarks.tuning.nordic`. The result for the field is in `nordic/field`.
TUNED = {"kind": "pmu-kalman", "description": RETUNED, "gamma": 1, "process_variance": 0.01}
TUNING = (
    "The estimator tuned is the published method after a coordinate search on the seeds from 9001, "
    "over gamma, the penalty, the process noise, the starting variance and the weight of the "
    "currents. The search lowers gamma to 1, and adds 0.01 pu\u00b2 to the process noise. The "
    "filter then forgets the past, and fits each snapshot alone, as wls does. In the field, it "
    "also takes the currents' sigmas to be 17 times as large as stated."
)


def _unreported_trip(size: str, branches: list[str]) -> Experiment:
    return Experiment(
        purpose=f"The {size} trip, not reported",
        scenario=f"nordic/topology-{size}",
        overrides=ALARMIST | {"duration": 5, "estimators.paper.watch": branches},
        seeds=10,
        quick=PAPER_ALONE | {"duration": 2.5},
    )


EXPERIMENTS = {
    "steady": Experiment(
        purpose="No fault and no trip, as a control",
        scenario="nordic/steady",
        overrides=PAPER_ALONE | WATCH_4032 | BLIND,
        seeds=6,
    ),
    "missing": Experiment(
        purpose="A missing voltage in steady state",
        scenario="nordic/missing-data",
        overrides=WATCH_4032 | BLIND,
        seeds=6,
        quick=PAPER_ALONE,
    ),
    "no-currents": Experiment(
        purpose="A missing voltage with no current measured, to explain the envelope",
        scenario="nordic/missing-data",
        overrides=PAPER_ALONE | WATCH_4032 | {"sensors.pmus.currents": []},
    ),
    "drift": Experiment(
        purpose="A drifting angle and a magnitude offset",
        scenario="nordic/drift-offset",
        overrides=ALARMIST,
        seeds=8,
        quick={"estimators.improved.enabled": False},
        quick_seeds=3,
    ),
    "light": Experiment(
        purpose="The light trip, reported",
        scenario="nordic/trip-light",
        overrides=BLIND | ALARMIST,
        seeds=10,
    ),
    "settled": Experiment(
        purpose="The light trip after 10 s, to explain the number of buses with dynamics",
        scenario="nordic/trip-light",
        overrides=PAPER_ALONE | {"events.0.at": 10, "duration": 10.15},
        seeds=4,
    ),
    "loaded": Experiment(
        purpose="The trip of 1041-1043:1, which carries 599 A, to explain the same number",
        scenario="nordic/trip-light",
        overrides=PAPER_ALONE | {"events.0.element": "1041-1043:1", "duration": 2.15},
        seeds=4,
    ),
    "heavy": Experiment(
        purpose="The heavy trip, reported, with all estimators",
        scenario="nordic/trip-heavy",
        overrides=BLIND | ALARMIST | {"estimators.tuned": TUNED},
        seeds=10,
    ),
    "topology-light": _unreported_trip("light", TABLE_1),
    "topology-heavy": _unreported_trip("heavy", TABLE_2),
    "clocked": Experiment(
        purpose="Execution time",
        scenario="nordic/trip-heavy",
        overrides=PAPER_ALONE | {"duration": 10},
        timed=True,
    ),
    "field": Experiment(
        purpose="All estimators under field conditions",
        scenario="nordic/field",
        seeds=6,
        quick={"duration": 2.5},
        quick_seeds=1,
    ),
}
