"""What the sensors sent, and how fresh it was."""

from typing import Any

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats
from gridloop.results.figures import spread

UNSENT = ("queue full", "replaced", "too large", "no window")
"""The losses of messages that never got onto their medium."""


def score_traffic(messages: pd.DataFrame, steps: pd.DataFrame) -> dict[str, Any]:
    lost, events = int(messages["loss"].notna().sum()), messages[messages["kind"] == "event"]
    whole = messages[(messages["kind"] == "event") | messages["node"].isna()]
    return {
        "messages": len(messages),
        "transmitted": int((~messages["loss"].isin(UNSENT)).sum()),
        "events": len(events),
        "bytes": int(messages["bytes"].sum()),
        "airtime": float(messages["airtime"].sum()),
        "delivered": len(messages) - lost,
        "lost": lost,
        "undelivered": int(steps["undelivered"].iloc[-1]) if len(steps) else 0,
        "delay": spread((whole["arrival"] - whole["time"]).to_numpy()),
        "information_age": spread(information_age(messages, steps["time"].to_numpy())),
    }


def newest_arrived(messages: pd.DataFrame, times: Floats, wait: float = 0.0) -> pd.DataFrame:
    """Of one node's messages from up to each time, the last among those that arrive within the wait; else NaN."""
    usable = messages.assign(since=np.maximum(messages["time"], messages["arrival"] - wait - 1e-10))
    arrived = usable.dropna(subset="since").sort_values("since", kind="stable")
    fresh = arrived[arrived["time"] >= arrived["time"].cummax()].reset_index(drop=True)
    return fresh[["time", "value"]].reindex(fresh["since"].to_numpy().searchsorted(times, side="right") - 1)


def information_age(messages: pd.DataFrame, times: Floats) -> Floats:
    """How old the newest value from a node is at each time, as a mean over the nodes. At first, the run's age."""
    values = messages[messages["kind"].isin(("sample", "event"))]
    # A concentrator's frame may be empty, so its parts count where they are known.
    values = values[values["node"].notna() | ~values["sensor"].isin(values["sensor"][values["node"].notna()].unique())]
    nodes = [own for _, own in values.groupby(["sensor", "node"], dropna=False)]
    ages = [times - newest_arrived(own, times)["time"].fillna(0.0).to_numpy() for own in nodes]
    mean: Floats = np.mean(ages, axis=0) if ages else np.full(len(times), np.nan)
    return mean
