"""Shows progress on standard error: live on a terminal, and as plain lines anywhere else."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console, Group
from rich.live import Live
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from gridloop.cli.common import print_progress
from gridloop.cli.terminal import plain, table_of
from gridloop.core.sockets import join_address
from gridloop.hil.monitor import Monitor, Tally
from gridloop.results.report.formatting import seconds, with_unit
from gridloop.results.storage.manifest import Manifest


def terminal_monitor(live: bool = True) -> Monitor:
    """Return the monitor that suits standard error. Without `live`, it only prints lines."""
    return _LiveView() if live and sys.stderr.isatty() else _Lines()


class _Lines(Monitor):
    """Prints the endpoints at the start, and a line after each quarter of the run."""

    def __init__(self) -> None:
        self._console = Console(stderr=True)
        self._duration = math.inf
        self._quarters = 0

    def started(self, folder: Path, manifest: Manifest) -> None:
        self._duration = manifest.duration
        self._say(f"Running {manifest.name} into {folder}")
        for endpoint in manifest.endpoints:
            stream = endpoint["sensor"] or "estimates"
            reader = f"'{endpoint['estimator']}'" if endpoint["estimator"] else "any client"
            address = join_address(endpoint["host"], endpoint["port"])
            if "topic" in endpoint:
                address += f", topic {endpoint['topic']}"
            self._say(f"  {stream}: {endpoint['protocol']} on {address}, for {reader}", "dim")

        # Only an external device has an endpoint for its estimates, and it needs the maps.
        if any(endpoint["sensor"] is None for endpoint in manifest.endpoints):
            self._say(f"  channel map: {folder / 'channels.csv'}", "dim")
            self._say(f"  register map: {folder / 'registers.csv'}", "dim")

    def progressed(self, time: float, tallies: Sequence[Tally]) -> None:
        quarters = int(4 * time / self._duration)
        if quarters > self._quarters:
            self._quarters = quarters
            self._say(f"{time:.4g} of {self._duration:g} s")

    def noted(self, text: str) -> None:
        self._say(text, "yellow")

    def _say(self, text: str, style: str = "") -> None:
        self._console.print(plain(text, style), soft_wrap=True)


class _LiveView(_Lines):
    """Shows a progress bar and a row for each estimator.

    The run loop only stores its latest figures here, and rich draws them on a thread of its own.
    """

    def __init__(self) -> None:
        super().__init__()
        self._time = 0.0
        self._tallies: Sequence[Tally] = ()
        self._live = Live(
            console=self._console, get_renderable=self._draw, transient=True, refresh_per_second=4
        )

    def started(self, folder: Path, manifest: Manifest) -> None:
        super().started(folder, manifest)
        self._live.start(refresh=True)

    def progressed(self, time: float, tallies: Sequence[Tally]) -> None:
        self._time, self._tallies = time, tallies

    def ended(self) -> None:
        self._live.stop()

    def _draw(self) -> Group:
        bar = Table.grid(padding=(0, 1))
        bar.add_row(
            ProgressBar(self._duration, self._time, width=40),
            plain(f"{self._time:.1f} of {self._duration:g} s"),
        )
        header = ["Estimator", "target", "steps", "failed", "error", "latency", "deadline misses"]
        return Group(bar, table_of(header, map(_tally_row, self._tallies)))


def _tally_row(tally: Tally) -> list[str | Text]:
    return [
        tally.name,
        plain(f"{tally.target} (lost)", "red") if tally.lost else tally.target,
        f"{tally.steps:,}",
        f"{tally.failed:,}",
        "" if math.isnan(tally.error) else f"{with_unit(tally.error, tally.unit)}, {tally.group}",
        "" if math.isnan(tally.latency) else seconds(tally.latency),
        f"{tally.misses:,}",
    ]


@contextmanager
def counting_runs() -> Iterator[Callable[[int, int], None]]:
    """Yield a function that shows how many runs are done, given that number and the total."""
    if not sys.stderr.isatty():
        tenths_printed = set()

        def print_each_tenth(done: int, total: int) -> None:
            tenth = 10 * done // total
            if tenth not in tenths_printed:
                tenths_printed.add(tenth)
                print_progress(f"{done} of {total} runs")

        yield print_each_tenth
        return
    columns = (BarColumn(), MofNCompleteColumn(), "runs", TimeRemainingColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("runs", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
