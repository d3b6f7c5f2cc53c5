"""How a run reports its progress."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gridloop.results.storage.manifest import Manifest


@dataclass
class Tally:
    """One estimator's run so far, including the warm-up. It is for display, and is not a score."""

    name: str
    """The estimator's name in the scenario."""
    target: str
    """Where it runs."""
    steps: int = 0
    """How many frames have been recorded, whether they were answered or not."""
    failed: int = 0
    """How many of those have a status other than `ok`."""
    misses: int = 0
    """How many of those were answered after their deadline, or not at all."""
    latency: float = math.nan
    """The last step's latency in seconds. NaN if that step was not answered."""
    group: str | None = None
    """The first group of signals that the estimator gives. None if it gives no such signal."""
    error: float = math.nan
    """The last answer's RMS error over `group` without its angles, in `unit`. NaN if unknown."""
    lost: bool = False
    """Whether it has stopped answering, and has not come back."""
    unit: str = "pu"
    """The unit of `error`. It is `1` for a pure number."""


class Monitor:
    """Follows a run. Subclass it, and pass an instance to `gridloop.run`.

    These methods do nothing. They are called on the run's own thread, so an override must be quick,
    above all in real time. An exception in `started` or `progressed` aborts the run.
    """

    def started(self, folder: Path, manifest: Manifest) -> None:
        """Called once before the first frame, when the estimators are ready and the servers listen.

        - `folder`: the run folder.
        - `manifest`: the description of the run. Its `endpoints` tell a device where to connect.
        """

    def progressed(self, time: float, tallies: Sequence[Tally]) -> None:
        """Called up to ten times a second, and once more when the run has reached its end.

        - `time`: the simulated time, in seconds.
        - `tallies`: one for each estimator. The run goes on changing them, so copy what you keep.
        """

    def noted(self, text: str) -> None:
        """Called with a line of `text` that the user should see at once, as when a board is lost.

        This may come before `started`, as when an agent is being installed.
        """

    def ended(self) -> None:
        """Called once when the loop is over, even if it was aborted, and before the scoring."""
