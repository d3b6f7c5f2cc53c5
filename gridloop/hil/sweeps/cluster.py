"""Runs jobs on an existing Dask cluster, which shares no files with this machine."""

import copy
import queue
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from gridloop.core.arguments import argument
from gridloop.core.errors import InputError, RunError
from gridloop.hil.sweeps.jobs import Job, Outcome, failure, gridloop_digest
from gridloop.hil.sweeps.pool import Finished, Worker
from gridloop.plants.input_file import files_of
from gridloop.scenarios.snapshot import recordings_in

_CONNECT_TIMEOUT = 10.0  # s
_WORKER_TIMEOUT = 120.0  # s; how long the cluster may be without a worker
_per_thread = threading.local()


def run_on_cluster(jobs: Sequence[Job], address: str) -> Finished:
    """Run the jobs through the scheduler at that address. Dask repeats those of a lost worker."""
    if any(job.remote for job in jobs):
        raise InputError(
            f"a cluster cannot reach your boards: sweep them without {argument('scheduler')}"
        )
    with _connect(address) as client:
        pending = _submit(client, jobs)
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in pending:
            future.add_done_callback(finished.put)
        while pending:
            future = _next_finished(finished, client, address)
            if future.cancelled():
                raise _lost(address)
            yield pending.pop(future), _outcome(future)
            future.release()


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(f"{argument('scheduler')} needs Dask: pip install distributed") from None
    try:
        return distributed.Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(
            f"no Dask scheduler answers at {address} ({error}): check the address."
        ) from None


def _submit(client: Any, jobs: Sequence[Job]) -> dict[Any, int]:
    """Return each job's index by its future. A file that several jobs need is sent once."""

    # A task, unlike scattered data, can be given out again when the worker that holds it dies.
    @cache
    def upload(content: bytes) -> Any:
        return client.submit(bytes, content, pure=False)

    @cache
    def upload_file(path: str) -> Any:
        return upload(Path(path).read_bytes())

    futures = {}
    for index, job in enumerate(jobs):
        table = copy.deepcopy(job.table)
        files = {place: upload(content) for place, content in job.files.items()}
        for recording in recordings_in(table["plant"]):
            folder = f"data/{recording['sha256'][:16]}"
            named = Path(recording["file"])
            for path in files_of(named):
                files[f"{folder}/{path.name}"] = upload_file(str(path))
            recording["file"] = f"{folder}/{named.name}"
        without_files = replace(job, table=table, files={}, scenario=None)
        futures[client.submit(_run, without_files, files, gridloop_digest(), pure=False)] = index
    return futures


def _next_finished(finished: queue.SimpleQueue[Any], client: Any, address: str) -> Any:
    """Wait for a future, for as long as the cluster has workers."""
    last_had_workers = time.monotonic()
    while time.monotonic() - last_had_workers <= _WORKER_TIMEOUT:
        with suppress(queue.Empty):
            return finished.get(timeout=2)
        if _workers_of(client, address):
            last_had_workers = time.monotonic()
    raise RunError(f"the Dask scheduler at {address} has had no worker for {_WORKER_TIMEOUT:g} s")


def _workers_of(client: Any, address: str) -> int:
    with suppress(OSError):
        if client.status == "running":
            return len(client.nthreads())
    raise _lost(address)


def _lost(address: str) -> RunError:
    return RunError(f"the Dask scheduler at {address} was lost. Repeat the sweep to go on.")


def _outcome(future: Any) -> Outcome:
    try:
        outcome: Outcome = future.result(timeout=_WORKER_TIMEOUT)
    except Exception as error:
        return failure(
            "Dask could not run it, which needs gridloop on every node: "
            f"{type(error).__name__}: {error}"
        )
    return outcome


def _run(job: Job, files: dict[str, bytes], expected: str) -> Outcome:
    """Run one job on a Dask worker, in a process that the worker's thread keeps for the next."""
    if gridloop_digest() != expected:
        return failure(
            "This Dask worker has another gridloop than the sweep: install the same one on it."
        )
    if not hasattr(_per_thread, "worker"):
        _per_thread.worker = Worker()
    outcome: Outcome = _per_thread.worker.run(replace(job, files=files))
    return outcome
