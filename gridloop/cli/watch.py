"""The command that serves the live view of a run folder."""

import sys
import threading
from pathlib import Path
from typing import Annotated

import typer

from gridloop.cli.common import Exit, print_progress

PortOption = Annotated[
    int | None,
    typer.Option("--port", metavar="PORT", help="The live view's port. By default, a free one."),
]
BrowserOption = Annotated[
    bool | None,
    typer.Option(
        "--browser/--no-browser",
        help="Open the live view in a browser. By default, only from a terminal on a desktop.",
    ),
]


def watch(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A run folder. It need not exist yet.")
    ],
    port: PortOption = None,
    browser: BrowserOption = None,
) -> None:
    """Follow a run in a browser while it goes on.

    The page is served on this computer only, until Ctrl-C. It turns into the report when the run
    ends, and then follows the next run in the same folder. Nothing is written to the folder.

    \b
    Examples:
      gridloop watch runs/pi4
      gridloop watch runs/pi4 --port 8050 --no-browser
    """
    from gridloop.results.live.files import require_watchable
    from gridloop.results.live.serving import start_serving
    from gridloop.results.live.watch import listen_on_loopback, open_browser

    require_watchable(folder)
    listener, url = listen_on_loopback(port or 0)
    try:
        print_progress(f"Watching {folder}. Ctrl-C ends this, and not the run.")
        print(url, flush=True)
        if wants_browser(browser):
            open_browser(url)  # before the priority is lowered, which the browser would inherit
        start_serving(listener, folder)
        threading.Event().wait()
    except KeyboardInterrupt:
        raise typer.Exit(Exit.INTERRUPTED) from None


def wants_browser(choice: bool | None) -> bool:
    """Return whether to open a browser. Unless the user has chosen, a script gets none."""
    return sys.stderr.isatty() if choice is None else choice
