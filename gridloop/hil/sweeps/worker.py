"""A process that runs jobs in turn. It reads a `Request` and writes an outcome, a line each."""

import faulthandler
import json
import os
import queue
import shutil
import sys
import tempfile
import threading
import time
from typing import TypedDict

import gridloop
from gridloop.hil.sweeps.jobs import Outcome, failure

_GRACE = 30.0  # s


class Request(TypedDict):
    """One job, as the pool hands it to a worker."""

    scenario: str
    """The path of the scenario file."""
    out: str
    """The path of the run folder."""
    timeout: float
    """The longest time that any of its estimators may take for a step, in seconds."""


class _Watchdog:
    """Ends this process if an inline estimator holds the GIL for longer than its timeout."""

    def __init__(self) -> None:
        self.timeout = 0.0
        threading.Thread(target=self._feed, daemon=True).start()

    def _feed(self) -> None:
        while True:
            faulthandler.dump_traceback_later(self.timeout + _GRACE, exit=True)
            time.sleep(1.0)


def main() -> None:
    """Serve requests until the input ends. The only argument is a folder to delete then."""
    scratch = sys.argv[1]
    tempfile.tempdir = scratch  # so that nothing, such as an unpacked FMU, outlasts a killed worker
    # The two pipes are moved, so that an estimator can neither read from them nor print into them.
    requests = os.fdopen(os.dup(0))
    outcomes = os.fdopen(os.dup(1), "w")
    for descriptor in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
    waiting: queue.SimpleQueue[Request] = queue.SimpleQueue()

    def read() -> None:
        for line in requests:
            waiting.put(json.loads(line))
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)  # the sweep is gone; each agent's own watchdog ends it

    threading.Thread(target=read, daemon=True).start()
    watchdog = _Watchdog()
    while request := waiting.get():
        watchdog.timeout = request["timeout"]
        print(json.dumps(_outcome(request)), file=outcomes, flush=True)


def _outcome(request: Request) -> Outcome:
    try:
        run = gridloop.run(request["scenario"], out=request["out"], report=False)
    except gridloop.GridloopError as error:
        return failure(str(error).removeprefix(f"{request['scenario']}: "))
    return dict(run.summary)


if __name__ == "__main__":
    main()
