"""Each claim of the battery paper, with its criterion and its controls.

Table, figure and equation numbers are that paper's; see docs/reference/references.md.
"""

from gridloop.scenarios.papers.base import Claim, Paper, Verdict
from gridloop.scenarios.papers.controls import Control, always_alarm, blind
from gridloop.scenarios.papers.ieee33 import findings
from gridloop.scenarios.papers.ieee33.experiments import EXPERIMENTS
from gridloop.scenarios.papers.ieee33.figures import exhibits
from gridloop.scenarios.papers.ieee33.findings import (
    CLEARLY_LOWER_RATIO,
    FACTOR,
    LEAST_IDENTIFICATION_RATE,
    LEAST_OFFSET_RATIO,
    MOST_FALSE_NAMING_RATE,
    VAST_MAJORITY,
)
from gridloop.scenarios.papers.ieee33.measures import LEVELS

_GRID_ALONE = Control(
    "The grid-only WLS in the holistic filter's place", estimators={"paper": "wls"}
)
_VOLTAGE_SENSITIVITY = (
    "The gain rests on the transformer, whose impedance is assumed and is known exactly to the "
    "filter. Only through it do the inverters' meters tell the feeder's voltage."
)

CLAIMS = [
    Claim(
        id="ieee33.soc-rmse",
        published="Table I: SOC errors from 9.09e-6 to 9.34e-5, as means of 20 runs of 1500 s",
        criterion="In the plain reading of the process noise, all ten are within a factor of "
        f"{FACTOR:g}. That allows for the battery's parameters, which are not published.",
        recorded=Verdict.DIFFERS,
        measure=findings.soc_rmse,
        about=("accuracy",),
        controls=[blind("paper", "isolated")],
        sensitive_to=[
            "The reading of the process noise decides the size of the errors. The plain reading "
            "adds 0.005 % of a full charge to the SOC in each second, and the small reading a "
            "hundredth of that.",
            "The assumed voltage curve cannot explain the difference. To meet the criterion in "
            "the plain reading, it would need a slope of over 10,000 V for a full charge, in a "
            "battery of 450 V.",
        ],
    ),
    Claim(
        id="ieee33.soc-gain",
        published="The holistic SOC error is below the isolated filter's at all five noise levels "
        "(Section V-A). In Table I it is 4 to 22 % below",
        criterion="In the plain reading, the measured holistic error is below the isolated one at "
        "each level, and 4 to 22 % below over all levels together. Each level has its own seeds. "
        "A single level need not be in that range, since a mean of 20 runs scatters about as much.",
        recorded=Verdict.REPRODUCED,
        measure=findings.soc_gain,
        about=("accuracy",),
        controls=[
            blind(),
            Control(
                "The holistic filter without the converters' meters",
                experiments={f"plain-{level}": f"cell-meters-{level}" for level in LEVELS},
            ),
        ],
        sensitive_to=[
            "The gain depends on the reading of the process noise. It has the published size in "
            "the plain reading, in which the errors of Table I are not reproduced. In the small "
            "reading, which comes close to those errors, the filters' covariances predict a gain "
            "below the published range.",
            "The duty ratio acts as a second voltmeter of the battery. We take its noise as a "
            "share of its rated value of 0.25. As a share of 1, it would leave a smaller gain.",
            "The gain needs a slope in the assumed voltage curve. On a flat curve, both filters "
            "only integrate the current.",
        ],
        quick_decides=False,
    ),
    Claim(
        id="ieee33.voltage-1",
        published="With precise battery meters, voltage errors are significantly below those of "
        "the grid-only WLS (Table II, scenario 1, and Fig. 4)",
        criterion=f"At every bus, the mean absolute error is at most {CLEARLY_LOWER_RATIO:g} times "
        "as large. The paper's text gives no number, and we take a fifth less as significant.",
        recorded=Verdict.REPRODUCED,
        measure=findings.voltage_1,
        about=("accuracy",),
        controls=[blind(), _GRID_ALONE],
        sensitive_to=[_VOLTAGE_SENSITIVITY],
    ),
    Claim(
        id="ieee33.voltage-2",
        published="With coarse battery meters, they are still lower at the vast majority of buses "
        "(Table II, scenario 2, and Fig. 5)",
        criterion=f"The mean absolute error is lower at {VAST_MAJORITY} or more of the 33 buses. "
        "We take four fifths as a vast majority.",
        recorded=Verdict.REPRODUCED,
        measure=findings.voltage_2,
        about=("accuracy",),
        controls=[blind(), _GRID_ALONE],
        sensitive_to=[_VOLTAGE_SENSITIVITY],
    ),
    Claim(
        id="ieee33.bad-data",
        published="Table III's three errors are identified and corrected, so that the estimates "
        "keep to the truth (Section V-B, Figs. 6 to 8)",
        criterion=f"Each is named in at least {LEAST_IDENTIFICATION_RATE:.0%} of its steps, and "
        f"at most {MOST_FALSE_NAMING_RATE:.0%} of all steps name a sound channel. The paper gives "
        "no rates, so these stand for always and hardly ever. During each error, the RMSEs of "
        f"alpha's current and SOC and of the voltage of bus 25 are at most {FACTOR:g} times those "
        "with the same noise and no bad data. That allows for the loss of one meter.",
        recorded=Verdict.REPRODUCED,
        measure=findings.bad_data,
        about=("accuracy", "detection"),
        controls=[
            always_alarm(),
            blind(),
            Control("The same noise without the errors", experiments={"bad-data": "no-error"}),
            Control("The bad-data processing switched off", estimators={"paper": "unprocessed"}),
        ],
        sensitive_to=[
            "The error at bus 25 is found only if other meters check it. Our assumed placement "
            "has a meter on the line from bus 24 to bus 25.",
            "The share of steps that name a sound channel follows from our threshold. A limit of "
            "3 for the normalised residual would raise it above the criterion's, as there are "
            "over 100 channels.",
        ],
        quick_decides=False,
    ),
    Claim(
        id="ieee33.soc-offset",
        published="Without bad-data processing, the error in the current leaves an offset in the "
        "SOC that lasts long after it. With the processing, it leaves none (Section V-B, Fig. 7)",
        criterion="Only the current is wrong, from 400 to 600 s. Over half of the offset remains "
        f"200 s later. At 1500 s it is still over {LEAST_OFFSET_RATIO:g} times the error with the "
        f"processing, and that error is at most {FACTOR:g} times the one without bad data. The "
        "paper's text gives no sizes, so these limits only set an offset apart from the noise.",
        recorded=Verdict.REPRODUCED,
        measure=findings.soc_offset,
        about=("accuracy",),
        controls=[
            Control("The same noise without the error", experiments={"current-error": "no-error"}),
            blind("paper", "unprocessed"),
        ],
        sensitive_to=[
            "The size of the offset and how fast it fades depend on the assumed voltage curve. "
            "Ours is that of a LiFePO4 cell, as in the paper, and is nearly flat. So a small error "
            "in the voltage means a large one in the SOC.",
            "The offset lasts because the filter trusts its prediction. A larger assumed process "
            "noise would let the voltage correct it sooner.",
        ],
    ),
    Claim(
        id="ieee33.time",
        published="83 ms a step, on a 2.5 GHz desktop",
        criterion="None: the hardware differs.",
        recorded=Verdict.NOT_COMPARABLE,
        measure=findings.execution_time,
    ),
]

PAPER = Paper(
    title="IEEE 33-bus feeder with batteries: holistic estimation of voltages and state of charge",
    experiments=EXPERIMENTS,
    claims=CLAIMS,
    assumptions=[
        "The meter placement of Fig. 3 was not available. Voltages are read at buses 1, 2, 4, 15 "
        "and 21, injections at every bus and at each inverter, and flows on eight lines.",
        "The battery is a pack of A123 LiFePO4 cells, and the transformer has 250 kVA, 1 % "
        "resistance and 5 % reactance. The paper gives neither.",
        "A noise in per cent is a fraction of the signal's value at rated operation.",
        "Wrong signs and missing squares in eqs. (1), (15), (18), (25) to (28) and (48) are "
        "corrected, and the prior stays fixed while eq. (7) iterates.",
        "The paper gives no threshold for the normalised residual. Ours, about 4.4, raises an "
        "alarm in 0.1 % of the steps without bad data. Only meters are tested, not the prediction.",
        "The filters start at the true state, and know the process noise.",
        "The paper does not say whether its loads move. In Table II's scenarios, ours move by 15 % "
        "with a period of 150 s, so that a voltage cannot be known without new readings. In the "
        "other experiments of the paper they are constant.",
        "Table III's errors are injected as ratios to the true value.",
    ],
    exhibits=exhibits,
)
