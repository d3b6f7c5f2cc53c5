"""The missed deadlines of a real-time run, with and without a browser on its live view.

    python -m benchmarks.watching [SECONDS [PAIRS]]

The browser is `GRIDLOOP_BROWSER`, or else `chromium`. It runs on the same computer.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

from playwright.sync_api import sync_playwright

from benchmarks.results import HEADER, Result

RATE = 50
SECONDS = 12
PAIRS = 4
_COMMAND = [
    *(sys.executable, "-m", "gridloop", "run", "nordic/topology-heavy", "--clock=realtime"),
    *(f"--set=sensors.pmus.rate={RATE}", "--set=estimators.paper.enabled=false", "--json"),
]


class Outcome(NamedTuple):
    """The sums over a run's estimators, and the largest of their p99 latencies in seconds."""

    steps: int
    misses: int
    latency: float


def _outcome_of(run):
    output, errors = run.communicate()
    assert run.returncode in (0, 1), errors
    estimators = json.loads(output)["estimators"].values()
    return Outcome(
        steps=sum(scores["steps"] for scores in estimators),
        misses=sum(scores["timing"]["deadline_misses"] for scores in estimators),
        latency=max(scores["timing"]["latency"]["p99"] for scores in estimators),
    )


def _started(seconds, folder, *flags):
    command = [*_COMMAND, f"--set=duration={seconds}", f"--out={folder}", *flags]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def _watched(seconds, folder, browser):
    """Watch as a user does, whose browser the command opens before the first frame."""
    # This "browser" only says the address, and the real one then goes there.
    opener = Path(folder, "opener")
    opener.write_text("#!/bin/sh\necho opened $1 >&2\n")
    opener.chmod(0o700)
    os.environ["BROWSER"] = str(opener)
    page = browser.new_page(viewport={"width": 1366, "height": 768})
    run = _started(seconds, Path(folder, "run"), "--watch", "--browser")
    url = next(line.split()[1] for line in run.stderr if line.startswith("opened "))
    updates = []
    page.on("request", lambda request: "/state" in request.url and updates.append(request.url))
    page.goto(url)
    page.wait_for_selector("#main-scores", timeout=1e3 * (seconds + 120))
    page.close()
    assert len(set(updates)) >= seconds / 5, "the page has not followed the run"
    return _outcome_of(run)


def measure(seconds=SECONDS, pairs=PAIRS):
    outcomes = {True: [], False: []}
    executable = os.environ.get("GRIDLOOP_BROWSER") or shutil.which("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=executable, args=["--disable-background-networking"]
        )
        for pair in range(pairs):
            for is_watched in (True, False) if pair % 2 else (False, True):
                with TemporaryDirectory() as folder:
                    if is_watched:
                        outcome = _watched(seconds, folder, browser)
                    else:
                        outcome = _outcome_of(_started(seconds, folder))
                outcomes[is_watched].append(outcome)
                print("watched" if is_watched else "unwatched", outcome, file=sys.stderr)
    watched, unwatched = outcomes[True], outcomes[False]
    baseline = sum(outcome.misses for outcome in unwatched)
    steps = sum(outcome.steps for outcome in watched)
    yield Result(
        f"Missed deadlines in {steps:,} watched steps at {RATE} frames/s",
        sum(outcome.misses for outcome in watched),
        baseline,
        "unwatched",
        unit="",
        most=baseline,
    )
    yield Result(
        "Latency of a watched run, p99",
        median(outcome.latency for outcome in watched),
        median(outcome.latency for outcome in unwatched),
        "unwatched",
    )


if __name__ == "__main__":
    rows = [result.row() for result in measure(*map(int, sys.argv[1:]))]
    print(HEADER, *rows, sep="\n")
