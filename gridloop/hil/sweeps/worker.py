"""A process that runs jobs in turn. Each line of its input names a scenario, and each of its output is an outcome."""

import faulthandler
import json
import os
import queue
import shutil
import sys
import threading
import time
from typing import Any

import gridloop
from gridloop.hil.sweeps.jobs import failure

_GRACE = 30.0  # s


class _Watchdog:
    """Ends this process if an inline estimator keeps the GIL for longer than it may take."""

    def __init__(self) -> None:
        self.patience = 0.0
        threading.Thread(target=self._feed, daemon=True).start()

    def _feed(self) -> None:
        while True:
            faulthandler.dump_traceback_later(self.patience + _GRACE, exit=True)
            time.sleep(1.0)


def main() -> None:
    scratch = sys.argv[1]
    # Estimators get neither of the two pipes, to read from or to print into.
    requests, outcomes = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    for descriptor in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
    waiting: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def read() -> None:
        for line in requests:
            waiting.put(json.loads(line))
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)  # the sweep is gone; agents end with their own lifelines

    threading.Thread(target=read, daemon=True).start()
    watchdog = _Watchdog()
    while request := waiting.get():
        watchdog.patience = request["patience"]
        try:
            outcome = gridloop.run(request["scenario"], out=request["out"], report=False).summary
        except gridloop.GridloopError as error:
            outcome = failure(str(error).removeprefix(f"{request['scenario']}: "))
        print(json.dumps(outcome), file=outcomes, flush=True)


if __name__ == "__main__":
    main()
