"""Gives a run its live view, for `gridloop run --watch`."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

from gridloop.cli.common import print_progress
from gridloop.core.errors import RunError
from gridloop.hil.monitor import Monitor, Tally
from gridloop.results.live.watch import ServingProcess
from gridloop.results.run import Run
from gridloop.results.storage.manifest import Manifest


def watched(
    start: Callable[..., Run], port: int, browser: bool, *, debug: bool, monitor: Monitor
) -> Run:
    """Make a run with `start`, while another process serves its live view."""
    with closing(ServingProcess(port, one_run=True)) as process:
        return start(debug=debug, monitor=_Showing(monitor, process, browser))


class _Showing(Monitor):
    """Shows the run's folder as soon as there is one, and passes all on to another monitor."""

    def __init__(self, monitor: Monitor, process: ServingProcess, browser: bool) -> None:
        self._monitor = monitor
        self._process = process
        self._browser = browser

    def started(self, folder: Path, manifest: Manifest) -> None:
        try:
            self._process.serve(folder)
        except RunError as error:
            self.noted(f"The run goes on, but {error}")
        else:
            print_progress(f"Live view: {self._process.url}")
            if self._browser:
                self._process.open_page()
        self._monitor.started(folder, manifest)

    def progressed(self, time: float, tallies: Sequence[Tally]) -> None:
        self._monitor.progressed(time, tallies)

    def noted(self, text: str) -> None:
        self._monitor.noted(text)

    def ended(self) -> None:
        self._monitor.ended()
