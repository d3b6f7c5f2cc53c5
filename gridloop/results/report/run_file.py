"""Gives a run's `report.html` some content, even if its page cannot be built."""

import traceback
import warnings

from gridloop.core.tracebacks import describe_exception
from gridloop.results.report import status
from gridloop.results.report.pages import render
from gridloop.results.report.run_page import run_page
from gridloop.results.scoring.summary_types import Summary
from gridloop.results.storage.aligned_tables import Records


def page_or_notice(records: Records, summary: Summary) -> str:
    """Return the run's page, or warn and return one that says why there is none.

    The run is scored by now, so a failure must not take its result and exit status from the caller.
    """
    try:
        return run_page(records, summary)
    except Exception as error:
        warnings.warn(
            f"The run's page could not be built: {describe_exception(error)}. "
            "The scores are not affected, and report.html has the details.",
            RuntimeWarning,
            stacklevel=2,
        )
        return render(
            "no_page.html",
            summary=summary,
            status=status.shown_status(summary),
            status_label=status.status_label(summary),
            details=traceback.format_exc(),
            data={},
        )
