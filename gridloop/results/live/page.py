"""Renders the live page, and says to it how the run stands."""

from typing import NotRequired, TypedDict

from gridloop.results.live.totals import HEADINGS
from gridloop.results.live.view import LiveData
from gridloop.results.live.watcher import Phase, Situation
from gridloop.results.report.pages import render, render_fragment

_OFFLINE = b"default-src 'none';"
_CONNECTED = _OFFLINE + b" connect-src 'self';"


class State(TypedDict):
    """The answer to a page's request for news."""

    page: str
    phase: Phase
    notice: str
    is_last: bool
    """Whether the server is about to end."""
    data: NotRequired[LiveData]


def state_of(situation: Situation, is_last: bool = False) -> State:
    """Return the state without any data."""
    return State(
        page=situation.page, phase=situation.phase, notice=situation.notice, is_last=is_last
    )


def live_page(situation: Situation, data: LiveData | None) -> str:
    """Return the page of a run in progress, or without `data` one that only waits."""
    view = situation.view
    return render(
        "live.html",
        state=state_of(situation),
        manifest=view and view.follower.manifest,
        catalogue=view.catalogue if view else [],
        headings=HEADINGS,
        data=data or {},
    )


def following_report(report: bytes, situation: Situation) -> bytes:
    """Return a report with a script that loads the page again when the folder has a new run."""
    script = render_fragment("live_report.html", page=situation.page).encode()
    start, end_tag, rest = report.replace(_OFFLINE, _CONNECTED, 1).rpartition(b"</body>")
    return start + script + end_tag + rest
