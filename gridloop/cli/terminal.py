"""Prints results on standard output.

Everything is printed as `Text`, so that rich never reads a user's text as markup.
"""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from gridloop.core.text import printable

if TYPE_CHECKING:
    from gridloop.results.report.estimator_labels import EstimatorLabel
    from gridloop.results.report.score_tables import Cell, ScoreTable
    from gridloop.results.run import Run

_SIGNALS_SHOWN = 14
_WIDTH_IN_A_PIPE = 160
_STATUS_STYLES = {
    "passed": "bold green",
    "finished": "bold",
    "failed": "bold red",
    "aborted": "bold red",
}


def console() -> Console:
    """Return a console for standard output. In a pipe it is wide, so that rows stay whole."""
    output = Console()
    return output if output.is_terminal else Console(width=_WIDTH_IN_A_PIPE)


def plain(text: str, style: str = "") -> Text:
    """Return the text in a rich style, with its control characters replaced."""
    return Text(printable(text), style)


def say(text: str, style: str = "") -> None:
    """Print a line without wrapping it, so that a path in it can be copied."""
    console().print(plain(text, style), soft_wrap=True)


def table_of(header: Sequence[str], rows: Iterable[Sequence[str | Text]]) -> Table:
    """Return a table in the style that all commands use."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for title in header:
        table.add_column(plain(title), overflow="fold")
    for row in rows:
        table.add_row(*(plain(cell) if isinstance(cell, str) else cell for cell in row))
    return table


def show_rows(header: Sequence[str], rows: Iterable[Sequence[str | Text]]) -> None:
    """Print a table, followed by an empty line."""
    console().print(table_of(header, rows), "")


def show_score_table(table: "ScoreTable", most_rows: int | None = None) -> None:
    """Print a table of scores. Of a long one, print only the worst or the first rows."""
    rows = table.rows if most_rows is None else table.shortened(most_rows).rows
    header = [table.title, *table.columns]
    show_rows(header, ([label, *map(_cell_text, cells)] for label, cells in rows))


def _cell_text(cell: "Cell") -> Text:
    aside = f" ({cell.aside})" if cell.aside else ""
    if cell.bad:  # marked also where there is no colour
        return Text.assemble(plain(f"{cell.text} !", "red"), plain(aside, "dim"))
    return Text.assemble(plain(cell.text, "green" if cell.best else ""), plain(aside, "dim"))


def show_estimators(labels: Sequence["EstimatorLabel"]) -> None:
    """Print each estimator's name and description, followed by an empty line."""
    table = Table.grid(padding=(0, 2))
    for label in labels:
        table.add_row(plain(label["name"], "bold"), plain(label["description"]))
    console().print(table, "")


def show_run(run: "Run") -> None:
    """Print a run's main scores, its warnings and its verdict."""
    from gridloop.results.report import score_tables, status
    from gridloop.results.report.control_tables import control_tables
    from gridloop.results.report.estimator_labels import labels_of_summaries, own_first
    from gridloop.results.report.overview import overview

    summary = run.summary
    estimators = own_first(summary)
    units = summary["units"]
    bases = summary.get("bases")
    say(f"\n{summary['name']}: {score_tables.headline(summary)}\n", "bold")
    show_estimators(labels_of_summaries([summary]))
    if score_tables.has_truth(estimators):
        show_score_table(score_tables.errors(estimators, units, "rmse", bases), _SIGNALS_SHOWN)
    else:
        say(f"{score_tables.NO_TRUTH}\n")
    residuals = score_tables.residuals(estimators, units, bases)
    if residuals.rows:
        show_score_table(residuals, _SIGNALS_SHOWN)
    show_score_table(overview(estimators))
    show_score_table(score_tables.timing(estimators, realtime=summary["clock"] == "realtime"))
    for table in control_tables(summary):
        show_score_table(table, _SIGNALS_SHOWN)
    notices = status.notices_of(summary)
    for text in notices.met:
        say(text, "green")
    for text in notices.notes:
        say(text, "yellow")
    for text in notices.concerns:
        say(text, "bold yellow")
    for reason in summary["reasons"]:
        say(reason, "red")
    say(status.status_sentence(summary), _STATUS_STYLES[status.shown_status(summary)])
    say(f"Report: {run.report_path.resolve()}")
