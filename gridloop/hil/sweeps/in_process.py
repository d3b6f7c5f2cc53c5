"""Runs a job in this process, since it needs a class that is only in this memory."""

from tempfile import TemporaryDirectory

import gridloop
from gridloop.hil.monitor import Monitor
from gridloop.hil.sweeps.jobs import Job, Outcome, failure


def run_in_process(job: Job) -> Outcome:
    """Run a job that has a `scenario`, and return its outcome."""
    assert job.scenario is not None
    with TemporaryDirectory(prefix="gridloop-sweep-", ignore_cleanup_errors=True) as scratch:
        try:
            run = gridloop.run(
                job.scenario,
                seed=job.seed,
                out=job.keep or scratch,
                report=False,
                monitor=Monitor(),
            )
        except gridloop.GridloopError as error:
            return failure(str(error))
        except KeyboardInterrupt:
            raise KeyboardInterrupt from None  # without the run, whose folder is being deleted
    return dict(run.summary)
