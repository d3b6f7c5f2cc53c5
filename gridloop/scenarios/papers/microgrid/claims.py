"""The claims of the DC microgrid paper; see docs/reference/references.md."""

from gridloop.scenarios.papers.base import Claim, Paper, Verdict
from gridloop.scenarios.papers.controls import Control, blind
from gridloop.scenarios.papers.microgrid import findings
from gridloop.scenarios.papers.microgrid.experiments import EXPERIMENTS
from gridloop.scenarios.papers.microgrid.figures import exhibits
from gridloop.scenarios.papers.microgrid.findings import CONVERGED, FEW_HUNDRED, SAME_ERROR, SPOILT

_NO_ADAPTATION = Control(
    "The threshold does not adapt", estimators={"paper": "static", "tuned": "static"}
)

CLAIMS = [
    Claim(
        id="microgrid.convergence",
        published="The estimate of the 25 states converges within 600 ms of a 5 s run (Fig. 4)",
        criterion="The paper's WiFi is a high-speed one, so the cell runs at 54 Mbit/s. With "
        "the paper's nodes and Table II, the RMSE of the states stays below "
        f"{100 * CONVERGED:g} % of the initial disturbance from 600 ms on, and so does each single "
        "state's RMSE over the rest of the run. The paper gives no limit, so this is the usual one "
        "for a rise time.",
        recorded=Verdict.DIFFERS,
        measure=findings.convergence,
        quick_decides=False,
        about=("accuracy",),
        controls=[blind()],
        sensitive_to=[
            "The converters' integral gain. With ten times our gain, the microgrid settles by "
            "itself within 600 ms, so the control passes too and the test shows nothing.",
            "The cell's capacity, the droop, and whether the nodes average their samples. They "
            "decide whether the cell is overloaded, and so they decide the verdict.",
        ],
    ),
    Claim(
        id="microgrid.events",
        published="A few hundred events give the performance for which the periodic filter needs "
        "10,000 in a second (Section VIII)",
        criterion="The nodes are as the paper describes them: they compare each sample with the "
        f"threshold. In the busy WiFi cell, the ten make fewer than {FEW_HUNDRED:,} events a "
        "second, as a mean over the run. The RMSE after the first second is at most "
        f"{SAME_ERROR:g} times that of the periodic filter with all its 10,000 messages a second. "
        "A larger gap would show in a plot such as Fig. 5.",
        recorded=Verdict.DIFFERS,
        measure=findings.events,
        about=("accuracy",),
        controls=[
            blind(),
            Control(
                "Periodic nodes, which send 1,000 averages a second each",
                experiments={"raw": "ideal"},
                estimators={"paper": "periodic"},
            ),
        ],
        sensitive_to=[
            "The reading of Table II's R as the variance of one sample. With less noise at the "
            "comparison, as after averaging, a few hundred events are enough, but the error stays "
            "too high.",
            "The droop and the WiFi cell. Congestion widens the threshold, and only that keeps the "
            "events below a quarter of the samples.",
        ],
    ),
    Claim(
        id="microgrid.traffic",
        published="The adaptive threshold sends over 40 % fewer packets than the static one "
        "(Fig. 9)",
        criterion="The nodes are as the paper describes them: they compare each sample with the "
        "threshold, which starts at 1. In the busy WiFi cell, the ratio of transmitted packets is "
        "below 0.6. Consensus messages count. So do acknowledgements, which we assume to be the "
        "way in which a node measures its delay.",
        recorded=Verdict.REPRODUCED,
        measure=findings.traffic,
        quick_decides=False,
        controls=[_NO_ADAPTATION],
        sensitive_to=[
            "Whether the nodes average their samples, and the reading of Table II's R as the "
            "variance of one sample. Only nodes that overload the cell leave anything to save.",
            "The cell's capacity, which limits the static nodes' packets, and the droop from delay "
            "to threshold, which sets the adaptive nodes' packets. The paper gives neither, and "
            "our cell of 6 Mbit/s may be slower than its high-speed WiFi.",
        ],
    ),
    Claim(
        id="microgrid.error-static",
        published="The adaptive threshold gives a lower error than the static one (Figs. 5 and 8, "
        "Table III), with less traffic (Fig. 9)",
        criterion="The nodes are as the paper describes them, with Table II. In the busy WiFi "
        "cell, the RMSE after the first second is lower than with the static threshold 1. A wider "
        "threshold alone relieves the cell. So to show a gain from adapting, this must fail for "
        "the static threshold 2.5, whose traffic equals that of the adaptive nodes.",
        recorded=Verdict.INCONCLUSIVE,
        measure=findings.error_static,
        about=("accuracy",),
        controls=[
            blind("paper", "tuned"),
            Control("A static threshold at equal traffic", estimators={"paper": "static-2p5"}),
        ],
        sensitive_to=[
            "What counts as traffic. Acknowledgements and consensus messages are most of the "
            "adaptive nodes' packets. The figure of error against traffic also shows their events "
            "alone.",
            "The droop from delay to threshold, which sets where the threshold settles, and "
            "whether the nodes average their samples. The paper gives neither.",
        ],
    ),
    Claim(
        id="microgrid.error-periodic",
        published="The adaptive threshold gives a lower steady-state error than the periodic "
        "Kalman filter (Figs. 5 and 8)",
        criterion="With the paper's nodes and Table II, the RMSE after the first second is lower "
        "than that of the periodic filter. "
        "The paper's periodic filter gets 10,000 messages a second, which our "
        "WiFi cell cannot carry. So both filters get their messages without delay or loss.",
        recorded=Verdict.DIFFERS,
        measure=findings.error_periodic,
        quick_decides=False,
        about=("accuracy",),
        controls=[blind()],
        sensitive_to=[
            "Whether the periodic filter's values cross the radio link, which the paper does not "
            "say. If they must cross our busy cell, most are lost. The measured result gives "
            "that case too.",
        ],
    ),
    Claim(
        id="microgrid.consensus",
        published="The nodes reach average consensus at least at the rate of eq. (32) (Theorem 1)",
        criterion="The theorem is about fixed initial values, so each node measures one round trip "
        "over WiFi. V is the sum of the squared distances of the nodes' states from the true "
        "average of those round trips. The states are the values in the run's consensus messages, "
        "joined by straight lines. At every tenth of a second, in every run, V has fallen at "
        "least at the rate of eq. (32).",
        recorded=Verdict.REPRODUCED,
        measure=findings.consensus,
        controls=[
            Control(
                "The nodes give their neighbours' messages no weight",
                experiments={"consensus": "no-consensus"},
            )
        ],
        sensitive_to=[
            "The graph and its weights, which the paper does not give. Both the bound and the real "
            "rate grow with the graph's connectivity.",
            "The link. The theorem assumes no delay, and here a message takes milliseconds. This "
            "says nothing about LoRaWAN, or about delays that keep changing.",
        ],
    ),
    Claim(
        id="microgrid.lorawan",
        published="LoRaWAN delays events by seconds and lowers the accuracy, while high-speed "
        "WiFi gives the ideal performance (Section VIII)",
        criterion="Over LoRaWAN, the median time until an event or a newer one arrives is above "
        f"1 s. The RMSE after the first second is over {SPOILT:g} times that without delay, since "
        "the paper calls the limitation significant. That also holds in a run of minutes that "
        "suits LoRaWAN. These nodes average ten samples; the duty cycle lets so few events through "
        "that more would not help. Over WiFi at 54 Mbit/s and with the paper's nodes, 99 % of the "
        f"events take under 1 s, and the RMSE is at most {SAME_ERROR:g} times that without delay. "
        "A larger gap would show in a plot such as Fig. 5.",
        recorded=Verdict.DIFFERS,
        measure=findings.lorawan,
        quick_decides=False,
        about=("accuracy",),
        controls=[
            blind("paper", "tuned", "undelayed"),
            Control(
                "A fast link in place of LoRaWAN",
                experiments={"lorawan": "fast-wifi"},
                estimators={"tuned": "undelayed"},
            ),
            Control("LoRaWAN in place of WiFi", experiments={"fast-raw": "lorawan"}),
        ],
        sensitive_to=[
            "LoRaWAN's duty cycle and spreading factor, which set the 6.2 s between a node's "
            "messages. We use the fastest spreading factor, so any other makes the wait longer.",
            "The WiFi cell's capacity, the droop, and whether the nodes average their samples. "
            "They decide the half about WiFi.",
        ],
    ),
]

PAPER = Paper(
    title="DC microgrid: adaptive send-on-delta estimation over IoT networks",
    experiments=EXPERIMENTS,
    claims=CLAIMS,
    assumptions=[
        "The paper takes its 25-state model from another paper. Ours is derived from the circuit: "
        "bus voltages, line currents, converters with a PI controller on a drooped voltage, and "
        "three loads. As in the paper, an error of the state mixes volts and amperes.",
        "In the paper's run, each state starts with a random disturbance, whose standard deviation "
        "is 5 V or 5 A. The converters' integral gain is 2 A/(V s), so the disturbance takes "
        "seconds to decay and an estimator needs its measurements. With load steps, it is 20.",
        "Table II's Q is the intensity of the process noise, as in eq. (3). Its R is the variance "
        "of one sample, as in eq. (10).",
        "There is a node for each of the ten outputs. Except in the experiments named 'raw', it "
        "averages ten samples before it compares them with its threshold. In the paper's run, "
        "periodic "
        "nodes send every such average. A silent node sends a heartbeat after 0.5 s, by which it "
        "measures the delay anew.",
        "Over WiFi, the threshold grows by 2.5 % for each millisecond of the average round trip, "
        "to at most five times its base value. The consensus graph is a ring with weights of 1/s. "
        "A broadcast also holds the integral of the node's earlier ones, so that a late message "
        "leaves no error in the average.",
        "POCS works on the last 128 ms with a bandwidth of 60 Hz, once a frame, and keeps the "
        "events' values as constraints. The two names that the paper defines under eq. (28) are "
        "swapped.",
        "Each set of nodes has an 802.11g cell of its own, in which four other stations offer a "
        "load of 2 Mbit/s. The busy cell runs at 6 Mbit/s, and the high-speed one at 54 Mbit/s. "
        "LoRaWAN has the spreading factor 7 and the European duty cycle of 1 %.",
    ],
    exhibits=exhibits,
)
