"""What the sensors sent, and how fresh it was."""

from typing import Any

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats
from gridloop.results.figures import spread


def score_traffic(messages: pd.DataFrame, steps: pd.DataFrame) -> dict[str, Any]:
    lost, events = int(messages["loss"].notna().sum()), messages[messages["kind"] == "event"]
    whole = messages[(messages["kind"] == "event") | messages["node"].isna()]
    return {
        "messages": len(messages),
        "events": len(events),
        "bytes": int(messages["bytes"].sum()),
        "airtime": float(messages["airtime"].sum()),
        "delivered": len(messages) - lost,
        "lost": lost,
        "undelivered": int(steps["undelivered"].iloc[-1]) if len(steps) else 0,
        "delay": spread((whole["arrival"] - whole["time"]).to_numpy()),
        "information_age": spread(information_age(whole, steps["time"].to_numpy())),
    }


def newest_arrived(messages: pd.DataFrame, times: Floats) -> pd.DataFrame:
    """Of one node's messages, the one sampled last among those that have arrived by each time; else NaN."""
    arrived = messages.dropna(subset="arrival").sort_values("arrival", kind="stable")
    fresh = arrived[arrived["time"] >= arrived["time"].cummax()].reset_index(drop=True)
    return fresh[["time", "value"]].reindex(fresh["arrival"].to_numpy().searchsorted(times, side="right") - 1)


def information_age(messages: pd.DataFrame, times: Floats) -> Floats:
    """How old the newest value from a node is at each time, as a mean over the nodes. At first, the run's age."""
    nodes = [own for _, own in messages.groupby(["sensor", "node"], dropna=False)]
    ages = [times - newest_arrived(own, times)["time"].fillna(0.0).to_numpy() for own in nodes]
    mean: Floats = np.mean(ages, axis=0) if ages else np.full(len(times), np.nan)
    return mean
