"""Runs jobs in worker processes, so that one that crashes costs one row and nothing else."""

import json
import os
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from pathlib import Path

import tomlkit

from gridloop.core.errors import InputError
from gridloop.hil.sweeps.in_process import run_in_process
from gridloop.hil.sweeps.jobs import Job, Outcome, failure, require_portable
from gridloop.hil.sweeps.worker import Request
from gridloop.hil.targets.local import child_environment

Finished = Generator[tuple[int, Outcome], None, None]
"""Each job's index and outcome, in the order in which they end."""


class Worker:
    """One worker process. It starts with the first job, and again after a crash."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None
        self._lock = threading.Lock()
        self._closed = False

    def run(self, job: Job) -> Outcome:
        """Run the job and wait for it. Whatever goes wrong becomes its outcome."""
        with self._lock:
            if self._closed:
                return failure("the sweep has ended")
            if self._process is None or self._process.poll() is not None:
                self._start()
            process = self._process
            folder = self._scratch / "job"
        assert process is not None and process.stdin is not None and process.stdout is not None
        shutil.rmtree(folder, ignore_errors=True)
        timings = [table["timing"] for table in job.table["estimators"].values()]
        request: Request = {
            "scenario": str(folder / "input/scenario.toml"),
            "out": job.keep or str(folder / "run"),
            "timeout": max(timing["timeout"] for timing in timings),
        }
        files = {**job.files, "scenario.toml": tomlkit.dumps(job.table).encode()}
        try:
            for place, content in files.items():
                path = folder / "input" / place
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
            print(json.dumps(request), file=process.stdin, flush=True)
            line = process.stdout.readline()
        except (OSError, ValueError) as error:
            return failure(f"the job could not be handed over: {error}")
        if not line:
            return failure(
                f"The run's process crashed or hung, and ended with status {process.wait()}."
            )
        # Messages name files as the user would, and alike on every machine.
        prefix_in_json = json.dumps(f"{folder / 'input'}{os.sep}")[1:-1]
        outcome: Outcome = json.loads(line.replace(prefix_in_json, ""))
        return outcome

    def close(self) -> None:
        """End the process, also in the middle of a job."""
        with self._lock:
            self._closed = True
            self._end()

    def _start(self) -> None:
        self._end()
        self._scratch = Path(tempfile.mkdtemp(prefix="gridloop-sweep-")).resolve()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "gridloop.hil.sweeps.worker", str(self._scratch)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            env=child_environment() | {"OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,
        )

    def _end(self) -> None:
        if self._process is not None:
            self._process.kill()
            with suppress(OSError), self._process:  # closes its pipes, and waits
                pass
            shutil.rmtree(self._scratch, ignore_errors=True)


def worker_count(jobs: Sequence[Job], wanted: int | None) -> int:
    """Return how many jobs to run at once. By default it is one for each core."""
    if wanted is not None and wanted < 1:
        raise InputError(f"the number of jobs should be at least 1, but is {wanted}")
    if wanted and wanted > 1:
        require_portable(jobs, "jobs")
    if wanted:
        return wanted
    if any(job.runs_alone for job in jobs):
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_here(jobs: Sequence[Job], count: int) -> Finished:
    """Run the jobs on this machine, in `count` worker processes or else in this process."""
    portable = []
    for index, job in enumerate(jobs):
        if job.scenario:
            yield index, run_in_process(job)
        else:
            portable.append(index)
    workers = [Worker() for _ in range(count)]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def run(index: int) -> tuple[int, Outcome]:
        worker = idle.get()
        try:
            return index, worker.run(jobs[index])
        finally:
            idle.put(worker)

    threads = ThreadPoolExecutor(count)
    try:
        for done in as_completed([threads.submit(run, index) for index in portable]):
            yield done.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.close()
        threads.shutdown()
