"""The layout of `summary.json`, as typed dictionaries.

At run time they are plain dictionaries, with their keys in the order given here. Times are in
seconds, and rates and shares are fractions from 0 to 1. docs/reference/results.md gives the
formulas. Where a key is `NotRequired` and no condition is given, older summaries lack it.
"""

from collections.abc import Mapping
from typing import Any, Literal, NotRequired, TypedDict

from gridloop.results.scoring.control_types import ControlScores
from gridloop.results.scoring.score_types import Score as Score
from gridloop.results.scoring.score_types import Spread as Spread
from gridloop.results.storage.manifest import Memory, ReplayRecord, SerialCounts

RunStatus = Literal["passed", "failed", "aborted"]
ErrorMetric = Literal["rmse", "mae", "bias", "max"]
Concern = Literal[
    "raised",
    "coverage",
    "unscored",
    "frozen",
    "worse_than_raw",
    "small_sigmas",
    "large_sigmas",
    "alarms",
    "false_alarms",
]
"""A way in which an estimator did badly in a run; see `concerns.py`."""
TimePart = Literal["latency", "lateness", "wait", "transport", "compute"]


class ErrorsBySignal(TypedDict):
    """Statistics of the error (value minus truth), each by signal and in the signal's unit."""

    rmse: Mapping[str, Score]
    """The root-mean-square error."""
    mae: Mapping[str, Score]
    """The mean absolute error."""
    bias: Mapping[str, Score]
    """The mean error."""
    max: Mapping[str, Score]
    """The largest absolute error."""


class GroupScores(TypedDict):
    """The errors pooled over a group's signals, each in per unit of its base."""

    rmse: Score
    """The RMSE of the estimates."""
    raw_rmse: Score
    """That of the measurements. It is undefined unless every signal of the group is measured."""
    crps: NotRequired[Score]
    """The mean of the signals' CRPS."""
    nees: NotRequired[Score]
    """The mean NEES of the signals that have one."""
    within_3_sigma: NotRequired[Score]
    """The share of all the signals' errors that are within three standard deviations."""


class ConsistencyScores(TypedDict):
    """How well the standard deviations that an estimator reports match its errors, by signal."""

    nees: Mapping[str, Score]
    """The mean normalised estimation error squared. It is 1 for a consistent estimator."""
    within_3_sigma: Mapping[str, Score]
    """The share of the steps whose error is within three standard deviations."""


class AccuracyScores(ErrorsBySignal):
    """The errors of the estimates, beside those of the measurements."""

    crps: NotRequired[Mapping[str, Score]]
    """The mean continuous ranked probability score, which judges values and sigmas together."""
    raw: ErrorsBySignal
    """The errors of the measurements that the estimator received."""
    rmse_ratio: Mapping[str, Score]
    """The estimate's RMSE divided by the measurement's, by signal."""
    residuals: NotRequired[ErrorsBySignal]
    """Estimate minus recorded measurement, for replayed signals that have no truth."""
    signal_coverage: Mapping[str, Score]
    """The share of the steps that gave each output in time."""
    groups: Mapping[str, GroupScores]
    """The pooled errors of each group whose signals are all estimated."""
    group_units: NotRequired[Mapping[str, str]]
    """The unit of each group's pooled errors."""
    consistency: ConsistencyScores


class TveScores(TypedDict):
    """The total vector error (TVE) of the bus voltages, as a fraction."""

    mean: Score
    """The mean over steps and buses. It is undefined unless every bus is estimated."""
    max: Score
    """The maximum over steps and buses, on the same condition."""
    raw_mean: Score
    """The mean over the voltage phasors that the estimator received."""
    phasors: Mapping[str, Score]
    """The mean over the steps, by phasor."""


class TopologyScores(TypedDict):
    """How well an estimator finds the branches whose status was reported wrongly to it."""

    wrong_steps: int
    """The steps in which some branch's reported status is not its true status."""
    detection_rate: Score
    """The share of the wrong steps with a topology alarm in time."""
    identification_rate: Score
    """The share of the wrong steps in which exactly the wrong branches are named."""
    sound_steps: int
    """The steps with a correct topology in which the estimator gave a verdict."""
    false_alarms: int
    """The sound steps with a topology alarm."""
    false_alarm_rate: Score
    informedness: NotRequired[Score]
    """The detection rate minus the false-alarm rate. Chance gives 0."""
    episodes: int
    """The sequences of steps in which the same branches are wrong."""
    episodes_detected: int
    episodes_identified: int
    delay: Spread
    """The time from an episode's first frame to its first alarm."""
    identification_delay: Spread
    """The time from an episode's first frame until exactly its branches are named."""


class GridScores(TypedDict, total=False):
    """The scores that only some plants have."""

    tve: TveScores
    """Present if the plant has voltage phasors."""
    topology: TopologyScores
    """Present if the plant has branches that can be switched."""


class ChannelDetection(TypedDict):
    """The detection of bad data on one channel that had a fault."""

    faulty_steps: int
    """The steps in which this channel is faulty."""
    detection_rate: Score
    """The share of those steps with an alarm in time."""
    identification_rate: Score
    """The share of those steps in which this channel is named, and no good channel is."""
    false_flag_rate: Score
    """The share of this channel's good values that are named as suspects."""


class DetectionScores(TypedDict):
    """How well an estimator detects and identifies bad data."""

    faulty_steps: int
    """The steps whose frame holds a value that a fault has changed."""
    detection_rate: Score
    """The share of the faulty steps with an alarm in time."""
    identification_rate: Score
    """The share of the faulty steps whose suspects are exactly the faulty channels."""
    sound_steps: int
    """The steps without a fault in which the estimator gave a verdict."""
    false_alarms: int
    """The sound steps with an alarm."""
    false_alarm_rate: Score
    false_flag_rate: Score
    """The share of all good values that are named as suspects."""
    informedness: NotRequired[Score]
    """The detection rate minus the false-alarm rate. Chance gives 0."""
    channel_informedness: NotRequired[Score]
    """In the faulty steps: the share of the faulty values that are named, minus that of the good
    values. Chance gives 0, and so does naming every channel."""
    episodes: int
    """The sequences of consecutive faulty samples on one channel that reached the estimator."""
    episodes_detected: int
    delay: Spread
    """The time from an episode's first sample to its first frame with an alarm."""
    channels: Mapping[str, ChannelDetection]


class ModelErrorScores(TypedDict):
    """What an estimator says about its model. It is not compared with the plant's parameters."""

    alarms: int
    """The steps with a model alarm."""
    alarm_rate: Score
    """Their share of the steps in which the estimator gave a verdict."""
    parameters: Mapping[str, Score]
    """The share of those steps in which a parameter is named, for each that ever is."""


class TimingScores(TypedDict):
    """The latency of the steps, its four parts, and the deadline misses."""

    latency: Spread
    """The time from a frame's time until its estimate is back at the testbed."""
    lateness: Spread
    """How far the testbed was behind its schedule. It is undefined in lockstep."""
    wait: Spread
    """How long the frame waited for its samples to cross the link."""
    transport: Spread
    """The time in sockets, in polling and in the estimator's queue."""
    compute: Spread
    """The time within the estimator's `step`, on the target's clock."""
    age: Spread
    """How old the samples in a frame are at the frame's time. It is no part of the latency."""
    deadline: float
    deadline_misses: int | None
    """The steps that were answered after the deadline, or not at all. None if it was replayed or
    emulated."""
    miss_rate: Score
    valid: bool
    """Whether the testbed kept pace with the wall clock."""


class TrafficScores(TypedDict):
    """The messages of an estimator's sensors in the whole run, including the warm-up."""

    messages: int
    """All messages, including acknowledgements."""
    transmitted: int
    """The messages that got onto their medium."""
    events: int
    """The messages that are a node's events."""
    bytes: int
    """The sum of the payloads."""
    airtime: float
    """The time on the radio, summed over the nodes."""
    delivered: int
    lost: int
    """The messages that the simulated link lost."""
    undelivered: int
    """The messages that left the testbed over the real network and never reached the agent."""
    delay: Spread
    """The time from a sample or an event to its arrival."""
    information_age: Spread
    """The age of a node's newest value at each step, averaged over the nodes."""


class StepCounts(TypedDict):
    """Which estimator was scored, and how its steps ended."""

    kind: str
    target: str
    steps: int
    """The number of steps from the end of the warm-up on."""
    coverage: Score
    """The share of those steps with the status `ok`."""
    statuses: Mapping[str, int]
    """The number of steps with each status."""


class EmulationScores(TypedDict, total=False):
    """The scores that only an estimator on an emulated microcontroller has."""

    instructions: Spread
    """The instructions that one call of `gl_step` executes. They are not cycles."""
    memory: Memory


class SerialScores(TypedDict, total=False):
    """The scores that only firmware has, which is at the other end of a serial line."""

    serial: SerialCounts


class EstimatorScores(StepCounts, AccuracyScores, GridScores, EmulationScores, SerialScores):
    """All the figures of one estimator. The paths in `[expect]` lead into this."""

    detects: NotRequired[bool]
    """False if the estimator declared that it raises no alarms, and raised none."""
    detection: DetectionScores
    model_errors: NotRequired[ModelErrorScores]
    """Absent from the summaries that release 0.1 wrote."""
    timing: TimingScores
    traffic: TrafficScores
    diagnostics: Mapping[str, Spread]
    """The statistics of each number that the estimator reports about itself."""
    host: Mapping[str, Any]
    """The target's description of itself and its load. The keys depend on the kind of target."""
    concerns: NotRequired[Mapping[Concern, str]]
    """The evidence for each way in which it did badly. The summary's `warnings` end with these."""


class Bounds(TypedDict, total=False):
    """The inclusive limits that `[expect]` sets on a figure."""

    min: float
    max: float


class Verdict(Bounds):
    """The outcome of one expectation. In the file, `path` comes before the limits."""

    path: str
    """The estimator's name and the figure's dotted path, such as `paper.rmse.p`."""
    value: Score
    passed: bool
    invalid: NotRequired[bool]
    """Present, and true, for a figure of timing that is not valid. It then has not passed."""


class Outage(TypedDict):
    """A period in which some buses were de-energised."""

    buses: list[str]
    start: float
    """The first recorded time at which they had no voltage."""
    end: float | None
    """The first recorded time at which they had it again, or None if there is none."""


class Summary(TypedDict):
    """The outcome and the scores of one run."""

    format: int
    """The version of the run folder's format."""
    status: RunStatus
    reasons: list[str]
    """Why the run failed or was aborted."""
    warnings: list[str]
    name: str
    description: str
    started: str
    """The local date and time of the start, with the offset from UTC."""
    duration: float
    warmup: float
    """The time at which scoring begins."""
    seed: int
    clock: str
    """Either `lockstep` or `realtime`."""
    strict: NotRequired[bool]
    """Whether an estimator's concerns make the run fail."""
    recorded_until: float
    """The last simulated time that was recorded."""
    versions: dict[str, str]
    """The versions of gridloop and of its main dependencies."""
    descriptions: NotRequired[Mapping[str, str]]
    """One line that says what each estimator is."""
    own: NotRequired[list[str]]
    """The user's own estimators, which reports show first."""
    targets: dict[str, str]
    """Where each estimator ran."""
    recordings: dict[str, str]
    """The SHA-256 hash of each file that the plant read."""
    units: dict[str, str]
    """The unit of each signal and channel."""
    de_energised: NotRequired[list[Outage]]
    """Present if any bus was de-energised. It is not scored in those periods."""
    replay: NotRequired[ReplayRecord]
    """Present if this run is a replay."""
    control: NotRequired[ControlScores]
    """Present if the run has objectives or a controller."""
    bases: NotRequired[Mapping[str, float]]
    """The value of 1 pu of each signal for which it is not 1."""
    expectations: list[Verdict]
    estimators: dict[str, EstimatorScores]
