"""The commands for boards and agents."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

import gridloop
from gridloop.cli.common import DirectOption, JsonOption, option, print_json, print_progress
from gridloop.core.errors import listing

board = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
NameArgument = Annotated[str, typer.Argument(metavar="NAME", help="The board's name.")]


@board.callback()
def _board() -> None:
    """Add, list, check and remove boards.

    A board is a computer that is reached over SSH, or a microcontroller on a serial line. Once it
    is added, its name can be used as a target.

    \b
    Examples:
      gridloop board add pi4 ssh://pi@raspberrypi.local
      gridloop run wtg/gross-errors --target pi4
    """


@board.command()
def add(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The name to give the board.")],
    address: Annotated[
        str,
        typer.Argument(
            metavar="ADDRESS", help="ssh://USER@HOST[:PORT], or serial://DEVICE[?baud=RATE]."
        ),
    ],
    python: Annotated[str, option("PATH", "The board's Python, 3.11 or newer.")] = "python3",
    direct: Annotated[
        bool,
        typer.Option(
            "--direct", help="Send the data directly over the network, not through the SSH tunnel."
        ),
    ] = False,
    identity: Annotated[
        Path | None, typer.Option(metavar="FILE", exists=True, help="The private SSH key to use.")
    ] = None,
    ssh_option: Annotated[
        list[str] | None, option("KEY=VALUE", "An option for ssh, as after -o. Can be repeated.")
    ] = None,
    json: JsonOption = False,
) -> None:
    """Save a board's address, and install the agent on an SSH board.

    An SSH board must accept your key. The installation does not need root. A serial board need not
    be plugged in, and takes none of the options for SSH.

    \b
    Examples:
      gridloop board add pi4 ssh://pi@raspberrypi.local
      gridloop board add lab ssh://me@192.0.2.7:2222 --python python3.12
      gridloop board add uno "serial:///dev/ttyACM0?baud=115200"
    """
    from gridloop.cli.terminal import say

    added = gridloop.add_board(
        name,
        address,
        python=python,
        direct=direct,
        identity=identity,
        ssh_options=ssh_option or (),
        say=print_progress,
    )
    if json:
        print_json({name: added.model_dump()})
    else:
        scenario = "my.toml" if added.is_serial else "wtg/gross-errors"
        next_command = f"gridloop run {scenario} --target {name}"
        say(f"Added {name}: {added.description}. Try: {next_command}")


@board.command("list")
def list_all(json: JsonOption = False) -> None:
    """List the boards that have been added.

    \b
    Example:
      gridloop board list
    """
    from gridloop.cli.terminal import say, show_rows

    boards = gridloop.list_boards()
    if json:
        print_json({name: saved.model_dump() for name, saved in boards.items()})
    elif boards:
        rows = [
            [name, saved.address, _route(saved), saved.description]
            for name, saved in boards.items()
        ]
        show_rows(["Board", "address", "route", "description"], rows)
    else:
        say("No boards yet. Add one with: gridloop board add NAME ssh://USER@HOST")


def _route(saved: "gridloop.Board") -> str:
    if saved.is_serial:
        return "serial"
    return "direct" if saved.direct else "tunnel"


@board.command()
def check(name: NameArgument, direct: DirectOption = None, json: JsonOption = False) -> None:
    """Measure a board's round-trip time and highest frame rate.

    It also shows the board's software versions and the offset of its clock. The frame rate is
    measured with an estimator that only returns its input. For a serial board, it shows the
    round-trip time and what the firmware reports.

    \b
    Examples:
      gridloop board check pi4
      gridloop board check pi4 --direct
    """
    from gridloop.cli.progress import terminal_monitor

    result = gridloop.check_board(name, direct=direct, monitor=terminal_monitor())
    if json:
        print_json(result)
    else:
        _show_board_check(name, result)


def _show_board_check(name: str, result: Mapping[str, Any]) -> None:
    from gridloop.cli.terminal import show_score_table
    from gridloop.results.report.formatting import seconds
    from gridloop.results.report.score_tables import Cell, hosts

    round_trip = result["round_trip"]
    cells = {
        "Round trip, p50": Cell(seconds(round_trip["p50"]), f"p99 {seconds(round_trip['p99'])}"),
        "Jitter": Cell(seconds(result["jitter"]), "standard deviation of the round trip"),
    }
    if "outputs" not in result:
        offset = result["clock_offset"]
        direction = "ahead" if offset > 0 else "behind"
        clock = Cell(f"{seconds(abs(offset))} {direction}", "does not affect the scores")
        rate = Cell(
            f"{result['frame_rate']:g} frames/s",
            f"{result['channels']} channels, at most 1 % late",
        )
        cells = {"Clock offset": clock, **cells, "Highest frame rate": rate}
    elif result["refusal"] is None:
        cells["Outputs"] = Cell(listing(result["outputs"]))
    else:
        cells["gl_init refuses"] = Cell(result["refusal"], bad=True)
    table = hosts({name: result["host"]})
    table.rows.extend((label, [cell]) for label, cell in cells.items())
    show_score_table(table)


@board.command()
def remove(name: NameArgument) -> None:
    """Remove a board from the list.

    Nothing on the board is changed, so the agent stays installed.

    \b
    Example:
      gridloop board remove pi4
    """
    saved = gridloop.list_boards().get(name)
    gridloop.remove_board(name)
    if saved and saved.is_serial:
        print(f"Removed {name}. Its firmware stays on the board.")
    else:
        print(f"Removed {name}. Its agent stays on the board, in ~/.local/share/gridloop.")


def agent(
    listen: Annotated[str, option("HOST:PORT", "The address to listen on.")] = "127.0.0.1:7117",
    estimator: Annotated[
        list[str] | None,
        option(
            "KIND",
            "An estimator to offer besides the installed ones: FILE.py:CLASS, or a file of C or "
            "C++. Can be repeated.",
        ),
    ] = None,
    controller: Annotated[
        list[str] | None, option("KIND", "A controller to offer in the same way. Can be repeated.")
    ] = None,
) -> None:
    """Run estimators and controllers for a testbed, over TCP.

    Start this on a board that has no SSH, and use tcp://HOST:PORT as the target of your runs. It
    serves them until you press Ctrl-C.

    To listen on an address other than loopback, set the environment variable GRIDLOOP_TOKEN to the
    same secret on both machines. The traffic is not encrypted.

    \b
    Examples:
      gridloop agent
      gridloop agent --listen 192.0.2.7:7117 --estimator my_filter.py:MyFilter
      gridloop agent --controller my_control.py:Mine
    """
    from gridloop.hil.agent.listener import TOKEN_VARIABLE, serve_forever
    from gridloop.hil.process_settings import ending_gently

    with ending_gently():
        token = os.environ.get(TOKEN_VARIABLE, "")
        serve_forever(listen, estimator or [], token, print_progress, controller or [])
