"""The wind turbine paper's claims, each with its criterion and its controls.

Table, figure and equation numbers are that paper's; see docs/reference/references.md.
"""

from gridloop.scenarios.papers.base import Claim, Paper, Verdict
from gridloop.scenarios.papers.controls import Control, always_alarm, blind
from gridloop.scenarios.papers.wtg import findings
from gridloop.scenarios.papers.wtg.experiments import EXPERIMENTS, UNCORRECTED
from gridloop.scenarios.papers.wtg.figures import exhibits
from gridloop.scenarios.papers.wtg.measures import PUBLISHED_AEE

_DOUBLE_NOISE = Control("Twice the noise in place of the normal", experiments={"noise": "timing"})
_NO_CORRECTION = Control("The correction is switched off", estimators={"paper": UNCORRECTED})

CLAIMS = [
    Claim(
        id="wtg.aee-raw",
        kind="setup",
        published="A raw error of 0.0061 to 0.0095 pu (Table III)",
        criterion="Each channel's mean over the seeds lies in that range.",
        recorded=Verdict.REPRODUCED,
        measure=findings.raw_error,
        controls=[_DOUBLE_NOISE],
        sensitive_to=["It depends only on the noise of 0.01 pu, which the paper states."],
    ),
    Claim(
        id="wtg.aee",
        published=f"Errors of {findings.listed(PUBLISHED_AEE)} pu, which are lower than raw on all "
        "signals but the first, the wind speed (Table III)",
        criterion=f"Each signal's mean error is within {findings.AEE_TOLERANCE:.4f} pu of the "
        "table, and it is lower than the raw error on the same signals as in the table. The table "
        "comes from one short run. The tolerance is twice its sampling error, which the scatter of "
        "its raw column shows.",
        recorded=Verdict.DIFFERS,
        measure=findings.estimated_error,
        about=("accuracy",),
        controls=[blind()],
        sensitive_to=[
            "The assumed wind decides the verdict: the error in wind speed grows with the "
            "turbulence, and passes the raw error at a few per cent.",
            "The error of q is zero because we assume a power factor of 1 and exact phases.",
        ],
    ),
    Claim(
        id="wtg.iterations",
        published="One or two iterations at sigma 0.01; from 0 to 13 in one run of 162 steps at "
        "sigma 0.02 (test 1)",
        criterion=f"At sigma 0.01, at least {findings.LEAST_SHARE_WITHIN_TWO:.0%} of the steps "
        "take at most two iterations. That allows for the test's false alarms, which add "
        "iterations. At 0.02, a typical run has the paper's range: most runs have a step of 0 "
        "iterations, and most have none of more than 13. The paper shows one run, so its range is "
        "refuted only if under 5% of our runs are like it.",
        recorded=Verdict.INCONCLUSIVE,
        measure=findings.iteration_counts,
        controls=[_DOUBLE_NOISE],
        sensitive_to=[
            "We test the plain sum of squares. With the factor 1/2 that eq. (2) prints, the test "
            "passes sooner, and fewer iterations are needed.",
            "We assume that the estimator still expects a sigma of 0.01 in test 1. If it expected "
            "0.02, its test would seldom ask for a correction.",
        ],
    ),
    Claim(
        id="wtg.time",
        published="Time grows linearly with iterations: 5 to 45 ms on a cRIO-9074, about 10 ms for "
        "two (Fig. 4)",
        criterion="None: the hardware differs. A line is fitted to the median time at each count "
        "of iterations.",
        recorded=Verdict.NOT_COMPARABLE,
        measure=findings.execution_time,
    ),
    Claim(
        id="wtg.gross-errors",
        published="With the bad data detector, the estimate is closer to the truth than the raw "
        "value at each of the six errors of Table IV (test 3, Fig. 6)",
        criterion="That holds for the mean at each error. The paper shows one run, so it also "
        "holds for all six at once in most of our runs.",
        recorded=Verdict.INCONCLUSIVE,
        measure=findings.gross_error_accuracy,
        about=("accuracy",),
        controls=[_NO_CORRECTION, blind()],
        sensitive_to=[
            "We take the phases to be exact. That makes power and current redundant, so that the "
            "fit alone removes most of an error in either."
        ],
    ),
    Claim(
        id="wtg.identification",
        published="The gross errors of Table IV are detected, identified and eliminated (test 3)",
        criterion="Each error's channel is among those named in most runs, and its mean error is "
        "lower than that of the same fit without the correction. At most "
        f"{findings.MOST_FALSE_ALARMS:.0%} of the other steps raise an alarm, which is twice the "
        "test's alpha.",
        recorded=Verdict.DIFFERS,
        measure=findings.gross_error_identification,
        about=("accuracy", "detection"),
        controls=[_NO_CORRECTION, blind(), always_alarm()],
        sensitive_to=[
            "The assumed wind decides whether an error in wind speed can be named. The estimate of "
            "the wind must stay below 14.4 m/s, where it equals the rotor speed of 1.2 pu.",
            "The error of 5 sigma in power is named in only about half of the runs, in any wind. "
            "So a weaker wind would leave the verdict in doubt.",
        ],
        quick_decides=False,
    ),
]

PAPER = Paper(
    title="Wind turbine: a simplified state estimator on an embedded system",
    experiments=EXPERIMENTS,
    claims=CLAIMS,
    assumptions=[
        "The wind is 14 m/s, plus a sine with an amplitude of 1 m/s and a period of 60 s. Eq. (8) "
        "needs a smooth wind above rated speed.",
        "The transformers have impedances of 10 % and 5.75 %, the cable is 5 km long, and the "
        "power factor is 1.",
        "The grid's frequency of 60 Hz wanders by 0.02 Hz. Otherwise sampling at 1 Hz would always "
        "meet the same phase.",
        "The phases in eqs. (10) to (15) are exact.",
        "J is the plain sum of squares. With the factor 1/2 of eq. (2) it would not follow the "
        "chi-square distribution.",
        "In test 1 the estimator still expects a sigma of 0.01, and the first solution of a step "
        "is iteration 0.",
        "Of the two errors that Table IV lists at 38 s, the first is at 28 s. Each error is "
        "positive and lasts one sample.",
    ],
    exhibits=exhibits,
)
