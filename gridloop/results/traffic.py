"""What the sensors sent, and how fresh it was."""

from typing import Any

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats
from gridloop.results.figures import spread

UNSENT = ("queue full", "replaced", "too large", "no window")
"""The losses of messages that never got onto their medium."""


def score_traffic(messages: pd.DataFrame, steps: pd.DataFrame) -> dict[str, Any]:
    lost, is_event = int(messages["loss"].notna().sum()), messages["kind"] == "event"
    delays = (messages["arrival"] - messages["time"])[is_event | messages["node"].isna()]
    return {
        "messages": len(messages),
        "transmitted": int((~messages["loss"].isin(UNSENT)).sum()),
        "events": int(is_event.sum()),
        "bytes": int(messages["bytes"].sum()),
        "airtime": float(messages["airtime"].sum()),
        "delivered": len(messages) - lost,
        "lost": lost,
        "undelivered": int(steps["undelivered"].iloc[-1]) if len(steps) else 0,
        "delay": spread(delays.to_numpy()),
        "information_age": spread(information_age(messages, steps["time"].to_numpy())),
    }


def newest_arrived(messages: pd.DataFrame, times: Floats, wait: float = 0.0) -> dict[str, Floats]:
    """Of one node's messages from up to each time, the last among those that arrive within the wait; else NaN."""
    sampled = messages["time"].to_numpy()
    since = np.maximum(sampled, messages["arrival"].to_numpy() - wait - 1e-10)
    order = since.argsort(kind="stable")[: np.count_nonzero(np.isfinite(since))]
    fresh = order[sampled[order] >= np.maximum.accumulate(sampled[order])]
    newest = since[fresh].searchsorted(times, side="right") - 1
    return {key: np.append(messages[key].to_numpy()[fresh], np.nan)[newest] for key in ("time", "value")}


def information_age(messages: pd.DataFrame, times: Floats) -> Floats:
    """How old the newest value from a node is at each time, as a mean over the nodes. At first, the run's age."""
    groups: Any = messages[["sensor", "node"]].fillna("").groupby(["sensor", "node"]).indices
    is_value, courses = messages["kind"].isin(("sample", "event")).to_numpy(), messages[["time", "arrival", "value"]]
    # A concentrator's frame may be empty, so its parts count where they are known.
    with_parts = {sensor for sensor, node in groups if node}
    nodes = [rows[is_value[rows]] for (sensor, node), rows in groups.items() if node or sensor not in with_parts]
    ages = [times - np.nan_to_num(newest_arrived(courses.iloc[rows], times)["time"]) for rows in nodes]
    mean: Floats = np.mean(ages, axis=0) if ages else np.full(len(times), np.nan)
    return mean
