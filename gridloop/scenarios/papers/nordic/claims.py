"""The Nordic grid paper's claims, each with its criterion and its controls.

For the paper, see docs/reference/references.md. TVE is the total vector error.
"""

from functools import partial

from gridloop.scenarios.papers.base import Claim, Paper, Verdict
from gridloop.scenarios.papers.controls import Control, always_alarm, blind
from gridloop.scenarios.papers.nordic import findings
from gridloop.scenarios.papers.nordic.experiments import EXPERIMENTS
from gridloop.scenarios.papers.nordic.figures import exhibits


def _status_error_claim(size: str, snapshots: int, published: str) -> Claim:
    experiment = f"topology-{size}"
    return Claim(
        id=f"nordic.{experiment}",
        published=published,
        criterion="The paper shows one run, so the alarm must come that soon in most of our runs. "
        f"It may be on in at most {findings.MOST_FALSE_ALARMS:.0%} of the snapshots in the second "
        "before the trip, so that it is unlikely to come by chance.",
        recorded=Verdict.INCONCLUSIVE,
        measure=partial(findings.status_error, size, snapshots),
        about=("detection",),
        controls=[
            Control("The same trip, correctly reported", experiments={experiment: size}),
            always_alarm(),
        ],
        sensitive_to=[
            "The paper gives no signs for the matrix M, and its flow innovations are far smaller "
            "than ours. Another M or another normalisation could change which trips raise the "
            "alarm.",
            "The limit of eq. (20) is relative to all branches. Our grid has more of them, so a "
            "few large innovations stand out more easily.",
        ],
    )


CLAIMS = [
    Claim(
        id="nordic.missing-data",
        published="With bus 4032's voltage missing from 5 to 18 s, the estimate follows the truth "
        "and the envelope of accepted measurements widens (section III-A, Fig. 3)",
        criterion="The grid is at rest, so the TVE in the gap must be below that of simply holding "
        f"the first estimate. The envelope must grow by {findings.LEAST_WIDENING - 1:.0%}, which "
        "is the least that a plot would show.",
        recorded=Verdict.DIFFERS,
        measure=findings.missing_data,
        about=("accuracy",),
        controls=[Control("No voltage is missing", experiments={"missing": "steady"}), blind()],
        sensitive_to=[
            "We give the currents the same noise as the voltages, in per unit on 100 MVA. The less "
            "accurate they are, the more the envelope widens."
        ],
    ),
    Claim(
        id="nordic.drift-offset",
        published="A drifting angle and a small magnitude offset are identified in steady state "
        "(section III-A, which gives no figures)",
        criterion="In most snapshots of each fault, its phasor is named and no other. At most "
        f"{findings.MOST_FALSE_ALARMS:.0%} of the snapshots without a fault may name one. By "
        "chance alone, 574 tests at 4 sigma do so in up to 4%.",
        recorded=Verdict.REPRODUCED,
        measure=findings.drift_and_offset,
        about=("detection",),
        controls=[
            Control("A fit with no test for bad data", estimators={"paper": "wls"}),
            always_alarm(),
        ],
        sensitive_to=[
            "The sizes of the faults are assumed. An error is missed in most snapshots while it is "
            "below the envelope of 4 sigma, which is 0.013 pu. So the claim would fail for an "
            "offset of 0.01 pu, or for a drift of 0.004 rad/s over the same 6 s."
        ],
        quick_decides=False,
    ),
    Claim(
        id="nordic.light-trip",
        published="After the trip of 1042-1045, there are dynamics at 6 buses and no bad data. "
        "From 4 to 16 s, good data are taken for bad and the estimate at bus 1042 lags. Then that "
        "ends (section III-B1, Fig. 4)",
        criterion=f"The number of buses is within a factor of {findings.COUNT_FACTOR:g} of the "
        "paper's, since our grid is another variant. On average, at least one phasor a snapshot is "
        "named from 4 to 16 s, and less than one at first and after 16 s. At bus 1042, the TVE "
        "from 4 to 16 s is above that from 2 to 4 s.",
        recorded=Verdict.DIFFERS,
        measure=findings.light_trip,
        about=("accuracy", "detection"),
        controls=[Control("No trip", experiments={"light": "steady"}), blind(), always_alarm()],
        sensitive_to=[
            "The number of buses grows with the line's load, which is lower in our grid.",
            "The lag can end only if the angles come to rest. Whether they do depends on the "
            "governors and the loads, which the paper does not give.",
        ],
    ),
    Claim(
        id="nordic.heavy-trip",
        published="After the trip of 4032-4044, there are dynamics at 41 of 46 buses at once, and "
        "at all after a few snapshots. The estimate follows, with at most 3 false bad data. While "
        "the voltages slow to a halt, the dynamics fade to none and the error is larger (section "
        "III-B2, Figs. 5b and 6)",
        criterion=f"At least {findings.BUSES_AT_ONCE:.0%} of the buses show dynamics at once, and "
        f"{findings.BUSES_SOON:.0%} within {findings.FEW_SNAPSHOTS} snapshots. That is a little "
        "below the paper's shares, since our grid has other buses. The TVE is below the raw one, "
        f"and on average at most {findings.FEW_BAD_PHASORS} phasors are named. The slow snapshots "
        "have at most half as many buses with dynamics as the others, and a larger TVE. They are "
        f"the {findings.SLOW_SHARE:.0%} in which the true voltage at bus 4032 moves least, as the "
        "paper's slow interval lasts about 4 of 18 s.",
        recorded=Verdict.DIFFERS,
        measure=findings.heavy_trip,
        about=("accuracy", "detection"),
        controls=[
            Control("The light trip in its place", experiments={"heavy": "light"}),
            blind(),
            always_alarm(),
        ],
        sensitive_to=[
            "The number of buses grows with the line's load, which is higher in our grid.",
            "How slowly the voltages move depends on the governors and the loads, which the paper "
            "does not give. That decides the verdict.",
        ],
    ),
    _status_error_claim(
        "light",
        snapshots=1,
        published="The unreported trip of 1042-1045 is detected as a status error in the first "
        "snapshot (Table I)",
    ),
    _status_error_claim(
        "heavy",
        snapshots=2,
        published="The unreported trip of 4032-4044 is detected as a status error by the second "
        "snapshot (Table II, which has no alarm in the first)",
    ),
    Claim(
        id="nordic.time",
        published="16 ms a snapshot in steady state and 23 ms in dynamics, on a 2.4 GHz Core i7",
        criterion="None: the hardware differs.",
        recorded=Verdict.NOT_COMPARABLE,
        measure=findings.execution_time,
    ),
]

PAPER = Paper(
    title="Nordic grid: pre-estimation filtering of bad data and topology errors",
    experiments=EXPERIMENTS,
    claims=CLAIMS,
    assumptions=[
        "The paper's 46-bus case is not public. Ours is the 77-bus IEEE PES-TR19 variant at "
        f"operating point B. {findings.OTHER_GRID}",
        "The noise of 1 % / 3 is absolute, in per unit, on the real and the imaginary part of "
        "every phasor.",
        "Adjacent measurements are the other phasors at the same bus and at its neighbours.",
        "The incidence matrix M takes the real and imaginary currents with +1 at one end of a "
        "branch and -1 at the other.",
        "Innovations are normalised before the penalty is added. The paper's Tables I and II have "
        "far smaller values.",
        "Eq. (20) as printed is the condition for no topology error.",
        "The filter starts from the least-squares fit of the first snapshot.",
        "The angle drifts by 0.01 rad/s for 6 s, and the magnitude is 0.02 pu off for 6 s.",
    ],
    exhibits=exhibits,
)
