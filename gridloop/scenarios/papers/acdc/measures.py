"""The quantities that the AC/DC paper's claims are about, computed from our runs, in per unit."""

import tomllib
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats
from gridloop.results.run import Run
from gridloop.scenarios.papers.base import diagnostic

_STATE_BUSES = [bus for bus in range(1, 19) if bus not in (6, 12)]
AC_STATES = [
    f"bus.{bus}.{phase}.v_{part}"
    for bus in _STATE_BUSES
    for phase in "abc"
    for part in ("re", "im")
]
DC_STATES = [f"branch.{line}.from.i" for line in ("19-23", "20-24", "21-25", "22-26")]
STATES = AC_STATES + DC_STATES
"""The paper's 100 states."""
SHOWN = ["bus.1.a.v_re", "bus.9.b.v_im", "bus.18.c.v_re", DC_STATES[0]]
"""The states whose error distributions are drawn."""
DC_VOLTAGES = [f"bus.{bus}.v" for bus in (19, 20, 21, 22)]
"""The converters' DC voltages."""
PUBLISHED_RMSE = {"paper": 1.386e-3, "wls": 1.836e-2}
"""The paper's Table V, by the name of our estimator."""

TUNED_VARIANCE = 1e-9
"""The process noise that `benchmarks/tuning/acdc.py` finds for `acdc/baseline`."""

_TIME_TOLERANCE = 1e-6  # s


class StepResponse(NamedTuple):
    """How the norm of the error behaves in the second after the step."""

    peak: float
    recovery: float
    """The seconds from the step until the norm is last over twice its rms before the step."""


def errors(run: Run, estimator: str = "paper", predicted: bool = False) -> pd.DataFrame:
    """Return the errors of the paper's states by time, after the warm-up.

    With `predicted`, they are those of the prediction, which in a random walk is the last estimate.
    """
    estimates = run.estimates(estimator).ffill()
    if predicted:
        estimates = estimates.shift().assign(time=estimates["time"])
    return _scored_states(run, estimates) - _scored_states(run, run.truth)


def stated_sigmas(run: Run, estimator: str = "paper") -> pd.DataFrame:
    """Return the estimator's own standard deviations of the states by time, after the warm-up."""
    return _scored_states(run, run.sigmas(estimator))


def watched(run: Run, kind: str, name: str) -> "pd.Series[float]":
    """Return a diagnostic that the option `watch` gives, by time, after the warm-up."""
    return diagnostic(run, f"{kind}.{name}").loc[_scored_from(run) :].dropna()


def rms(values: "pd.DataFrame | pd.Series[float]") -> Floats:
    """Return the root mean square of each column."""
    return np.asarray(np.sqrt(np.mean(values.to_numpy() ** 2, axis=0)))


def rmse(runs: Sequence[Run], estimator: str = "paper") -> float:
    """Return the root mean square error over the states, the frames and the runs."""
    return float(np.sqrt(np.mean([rms(errors(run, estimator)) ** 2 for run in runs])))


def rmse_by_run(runs: Sequence[Run], estimator: str = "paper") -> Floats:
    """Return each run's root mean square error over the states and the frames."""
    return np.array([rmse([run], estimator) for run in runs])


def dc_voltage_errors(run: Run) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the residuals of `paper` at the converters' DC voltmeters, and those meters' noise.

    A residual is the reading minus the estimate, and the noise is the reading minus the truth.
    """
    readings, estimates, truth = (
        _scored(run, table, DC_VOLTAGES)
        for table in (run.measurements, run.estimates("paper"), run.truth)
    )
    return readings - estimates, readings - truth


def error_norm(runs: Sequence[Run], estimator: str = "paper") -> "pd.Series[float]":
    """Return the Euclidean norm of the state's error by time, as an rms over the runs."""
    squares = [(errors(run, estimator) ** 2).sum(axis=1, skipna=False) for run in runs]
    return pd.concat(squares, axis=1).mean(axis=1, skipna=False) ** 0.5


def step_time(run: Run) -> float:
    """Return when the converter steps in a run of `acdc/step`, in seconds."""
    return float(_scenario(run)["events"][0]["at"])


def step_response(runs: Sequence[Run], estimator: str) -> StepResponse:
    """Return the peak and the recovery time of `error_norm` in runs of `acdc/step`."""
    norm = error_norm(runs, estimator)
    start = step_time(runs[0])
    limit = 2 * rms(norm.loc[:start])
    after = norm.loc[start + _TIME_TOLERANCE : start + 1]
    too_high = after[~(after <= limit)]  # NaN counts as too high
    recovery = float(too_high.index[-1] - start) if len(too_high) else 0.0
    return StepResponse(peak=float(after.max()), recovery=recovery)


def levels_around_step(run: Run, estimator: str, delay: float) -> tuple[float, float]:
    """Return the rms of `error_norm` from `delay` to 2 `delay` after the step, and before it."""
    norm = error_norm([run], estimator)
    start = step_time(run)
    after = norm.loc[start + delay + _TIME_TOLERANCE : start + 2 * delay + _TIME_TOLERANCE]
    return float(rms(after)), float(rms(norm.loc[:start]))


def pece_windows(runs: Sequence[Run]) -> dict[int, str]:
    """Return the names of the estimators with full PECE, by their window's length, rising."""
    names = {
        options["window"]: name
        for name, options in _scenario(runs[0])["estimators"].items()
        if options.get("pece") == "full"
    }
    return dict(sorted(names.items()))


def detection_rates(runs: Sequence[Run], estimator: str) -> pd.DataFrame:
    """Return the true `positive` and true `negative` rate of each device.

    A device measures one phasor or one DC value. If it had no error, its `positive` is NaN.
    """
    flagged = Counter[str]()
    faulty = Counter[str]()
    true_positives = Counter[str]()
    frames = 0
    for run in runs:
        steps = run.steps(estimator).set_index("time").loc[_scored_from(run) :]
        frames += len(steps)
        for suspects, faulty_channels in zip(steps["suspects"], steps["faulty"], strict=True):
            flagged_now = _devices(suspects)
            faulty_now = _devices(faulty_channels)
            flagged.update(flagged_now)
            faulty.update(faulty_now)
            true_positives.update(flagged_now & faulty_now)

    channels = runs[0].measurements.filter(regex=r"^(bus|branch)\.").columns
    devices = sorted(_devices(channels))
    rates = []
    for device in devices:
        false_positives = flagged[device] - true_positives[device]
        good_frames = frames - faulty[device]
        positive = true_positives[device] / faulty[device] if faulty[device] else np.nan
        rates.append((positive, 1 - false_positives / good_frames))
    return pd.DataFrame(rates, index=devices, columns=["positive", "negative"])


def _devices(channels: Iterable[str]) -> set[str]:
    return {name.removesuffix("_re").removesuffix("_im") for name in channels}


def _scenario(run: Run) -> dict[str, Any]:
    return tomllib.loads((run.path / "scenario.toml").read_text(encoding="utf-8"))


def _scored_from(run: Run) -> float:
    return float(run.summary["warmup"] - _TIME_TOLERANCE)


def _scored_states(run: Run, table: pd.DataFrame) -> pd.DataFrame:
    return _scored(run, table, STATES)


def _scored(run: Run, table: pd.DataFrame, signals: list[str]) -> pd.DataFrame:
    return table.set_index("time").reindex(columns=signals).loc[_scored_from(run) :]
