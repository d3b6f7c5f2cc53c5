"""The claims of the AC/DC paper, each with its criterion; see docs/reference/references.md."""

from gridloop.scenarios.papers.acdc import findings
from gridloop.scenarios.papers.acdc.experiments import EXPERIMENTS
from gridloop.scenarios.papers.acdc.figures import exhibits
from gridloop.scenarios.papers.acdc.findings import (
    LARGE_MAJORITY,
    LARGEST_BIAS,
    LEAST_TRUE_NEGATIVES,
    RECOVERED,
    RECOVERY_TIME,
    RESIDUAL_FACTOR,
    RMSE_FACTOR,
    SIGMA_FACTOR,
)
from gridloop.scenarios.papers.base import Claim, Paper, Verdict
from gridloop.scenarios.papers.controls import Control, always_alarm, blind

_UNBIASED = f"No mean is over {LARGEST_BIAS:g} sigma, a shift that a histogram would hardly show."
_PROCESS_NOISE = "The fixed process noise, which the paper does not give, decides"

CLAIMS = [
    Claim(
        id="acdc.size",
        kind="setup",
        published="100 states, 120 measurements, full rank (Section V-A)",
        criterion="Both counts are exact, and the rank is full.",
        recorded=Verdict.REPRODUCED,
        measure=findings.size,
        sensitive_to=[
            "The counts follow from Table IV and from the removal of buses 6 and 12. No assumed "
            "parameter changes them."
        ],
    ),
    Claim(
        id="acdc.consistency",
        published="Estimation and prediction errors are unbiased and match the filter's "
        "covariances, also with both forms of PECE (Figs. 4, 5 and 8)",
        criterion=f"{_UNBIASED} Actual and expected sigmas agree within a factor of "
        f'{SIGMA_FACTOR:g}: the paper says "very similar", and our grid moves differently from its '
        "grid. Estimates are tested at all 100 states, since the paper says that all behave alike. "
        "Predictions are tested only at the four that are drawn below.",
        recorded=Verdict.DIFFERS,
        measure=findings.consistency,
        about=("accuracy",),
        controls=[blind()],
        sensitive_to=[
            f"{_PROCESS_NOISE} the sigma that is expected of a prediction. The note gives the "
            "result for a smaller one.",
            "The loads are constant, and the PV profile is generated. A grid that moved more would "
            "have larger prediction errors.",
            "Diagonal PECE depends on the order of the states and on the factorisation in eq. (3).",
        ],
    ),
    Claim(
        id="acdc.residuals",
        published="The residuals of the converters' DC voltages are unbiased, and they match "
        "eq. (51) (Fig. 6)",
        criterion=f"{_UNBIASED} Each sigma is within a factor of {RESIDUAL_FACTOR:g} of eq. (51), "
        "so that the curves would look alike. The residuals are also smaller than the voltmeters' "
        "noise, as eq. (51) implies for a filter that uses those readings.",
        recorded=Verdict.REPRODUCED,
        measure=findings.residuals,
        about=("accuracy",),
        controls=[
            Control("A converter model without losses", estimators={"paper": "lossless"}),
            Control(
                "A filter that gets no DC voltages", experiments={"baseline": "unused-voltmeters"}
            ),
            blind(),
        ],
        sensitive_to=[
            "Our plant's converters obey the same averaged equations as the filter's model, with "
            "the same parameters. So this tests the linear form of those equations, but not their "
            "agreement with switching transistors, which the paper simulates.",
            "The converter equations are used in corrected form. As printed, they are wrong.",
        ],
        quick_decides=False,
    ),
    Claim(
        id="acdc.losses",
        published="Modelling the converters' losses lowers the norm of the error (Fig. 7)",
        criterion="On the same readings, the RMSE of the 100 states is lower with the losses in "
        "the model than without. The paper's text gives no size, so any significant gain counts.",
        recorded=Verdict.REPRODUCED,
        measure=findings.losses,
        about=("accuracy",),
        controls=[
            Control("A plant without losses", experiments={"baseline": "lossless-plant"}),
            blind(),
        ],
        sensitive_to=[
            "The filter knows the transistors' forward voltage exactly. The control without losses "
            "shows that a wrong loss model does harm.",
            "The gain depends on the assumed operating point, since the voltage across the "
            "transistors is in phase with the converters' current. The assumed switching times "
            "do not enter the filter.",
        ],
        quick_decides=False,
    ),
    Claim(
        id="acdc.step",
        published="After a step, the fixed filter has a large overshoot and is slow. Diagonal PECE "
        "overshoots more than PECE, and recovers within 0.2 s (Fig. 9, N = 500)",
        criterion="The peak of the error's norm is lowest with PECE and highest with the fixed "
        f"filter. From {RECOVERY_TIME:g} to {2 * RECOVERY_TIME:g} s after the step, the error of "
        f"diagonal PECE is at most {RECOVERED:g} times that before the step, which a plot would "
        "show as recovered. That of the fixed filter is larger than this.",
        recorded=Verdict.DIFFERS,
        measure=findings.step,
        about=("accuracy",),
        controls=[blind("pece")],
        sensitive_to=[
            f"{_PROCESS_NOISE} how slow that filter is. The note gives the result for a smaller "
            "one.",
            "The step of 20 kW and the converter's response time of 20 ms are assumed. A larger "
            "step leaves a larger error, but also raises PECE's covariance more.",
        ],
    ),
    Claim(
        id="acdc.window",
        published="A larger window N lowers PECE's error in a run without steps (Fig. 10, left)",
        criterion="On the same readings, each doubling of N lowers the RMSE of the 100 states. The "
        "paper's text gives no size, so any significant gain counts. As in the paper, the first "
        "two windows are not scored; here, those of the largest N.",
        recorded=Verdict.REPRODUCED,
        measure=findings.window,
        about=("accuracy",),
        controls=[
            Control(
                "The fixed filter in place of PECE",
                estimators=dict.fromkeys(["pece", "half", "quarter"], "paper"),
            ),
            blind("pece"),
        ],
        sensitive_to=[
            "The loads are constant and the PV power moves slowly, so old innovations stay valid. "
            "After a step, a longer window keeps the raised covariance for longer.",
            "The lengths are our choice. They span the two that the paper's text names.",
        ],
        quick_decides=False,
    ),
    Claim(
        id="acdc.bad-data",
        published="With a threshold of 4.5, the large majority of errors are found in both grids, "
        "though only 52 to 85 % at bus 1's injection. Few good values are flagged (Fig. 11)",
        criterion=f"At least {LARGE_MAJORITY:.0%} of the errors are found in each grid, which is "
        f"our reading of a large majority. Every device has at least {LEAST_TRUE_NEGATIVES:.0%} "
        "true negatives, the paper's figure for angles. The filter has fixed process noise: "
        "Section V-D tests the proposed estimator, and Table V gives that name to this filter. At "
        "the published 11.5 s a step, Fig. 11 would have taken four months with full PECE. It "
        "could have used the diagonal form, which we do not test here.",
        recorded=Verdict.DIFFERS,
        measure=findings.bad_data,
        about=("detection",),
        controls=[always_alarm(), blind()],
        sensitive_to=[
            f"{_PROCESS_NOISE} how many errors are found. The note gives the results for a "
            "smaller one, and for PECE.",
            "The errors are multiples of each device's sigma, so the rates depend on the assumed "
            "ratings of the current sensors.",
        ],
    ),
    Claim(
        id="acdc.rmse",
        published="Table V: an RMSE of 1.386e-3, against 1.836e-2 for nonlinear WLS",
        criterion=f"The filter's gain over WLS is at least 1/{RMSE_FACTOR:g} of the published one, "
        f"and both errors are within a factor of {RMSE_FACTOR:g}, since our operating point is "
        "assumed. The paper does not define its RMSE. We take that of the whole state vector, as "
        "its figures show the error's norm, and as WLS then agrees with the table.",
        recorded=Verdict.DIFFERS,
        measure=findings.table_5,
        about=("accuracy",),
        controls=[blind()],
        sensitive_to=[
            f"{_PROCESS_NOISE} the verdict. The note gives the result for a smaller one.",
            "If the paper means the RMSE of one state, both of our errors are ten times smaller. "
            "The gain stays the same, and so does the verdict.",
        ],
    ),
    Claim(
        id="acdc.time",
        published="2.86 ms against 12.2 ms for WLS with the looser of its two tolerances; PECE "
        "11.5 s, its diagonal form 58.7 ms",
        criterion="None, because the hardware differs.",
        recorded=Verdict.NOT_COMPARABLE,
        measure=findings.execution_time,
    ),
]

PAPER = Paper(
    title="Hybrid AC/DC microgrid: linear recursive state estimation",
    experiments=EXPERIMENTS,
    claims=CLAIMS,
    assumptions=[
        "The true values come from a power flow at each frame, with first-order responses of "
        "20 ms. The paper's come from an EMTP-RV simulation.",
        "The operating point is the authors' balanced case, with an unbalance of 20 kW between the "
        "phases and a generated PV profile.",
        "The transistors' times Ton, Toff and Trec are not published. Each is taken as 0.15 "
        "microseconds.",
        "Eqs. (23), (28), (31), (34), (37) and (38) contain errors as printed, and are corrected.",
        "The fixed process noise is 1e-6, which the paper gives only for starting PECE. The "
        "authors' value was probably smaller: see the notes of the claims that differ. The filter "
        "starts from a fit of the first frame.",
        "PECE's sample covariance is taken about zero, and includes the present innovation.",
        "The paper has one run of 100 s. For the filter with fixed process noise we use five runs "
        "of 40 s, which give confidence intervals.",
        "The step is one of 20 kW in the converter on line 7-18, under P-Q control.",
        "For Fig. 11, all devices have their errors in the same runs, about 40 each. The paper has "
        "a run with 100 errors for each device. PECE, which is shown beside it, has N = 500.",
        "Current sensors are rated 207 A (AC) and 100 A (DC). Below 5 % of the rating, the "
        "absolute error is the same as at 5 %.",
    ],
    exhibits=exhibits,
)
