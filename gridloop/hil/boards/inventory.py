"""Finds, remembers and forgets the user's boards, which `boards.toml` keeps."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import tomlkit
from filelock import FileLock

from gridloop.core.errors import InputError, suggest
from gridloop.core.options import validate
from gridloop.core.text import read_text
from gridloop.results.storage.folder import writing
from gridloop.results.storage.manifest import write_atomically
from gridloop.scenarios.boards import (
    FORMAT,
    RESERVED,
    SSH_FORMAT,
    Board,
    config_folder,
    list_boards,
)
from gridloop.scenarios.serial_address import SCHEME

_LOCK_TIMEOUT = 10.0  # s


def find_board(target: str) -> Board:
    """Return a remembered board, or the one at an address. Raises `InputError`."""
    if target.startswith(("ssh://", SCHEME)):
        return validate(Board, {"address": target})
    boards = list_boards()
    if target in boards:
        return boards[target]
    hint = "Add one with: gridloop board add NAME ssh://USER@HOST"
    if boards:
        hint = suggest(target, boards)
    raise InputError(f"there is no board '{target}'. {hint}")


def check_name(name: str) -> None:
    """Raise `InputError` unless a board may have this name."""
    if name in RESERVED:
        raise InputError(f"a board cannot be called '{name}', which is a built-in target")
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):
        raise InputError(
            f"a board cannot be called '{name}': use up to 64 letters, digits, '.', '_' and '-', "
            "and begin with a letter or digit"
        )


def remember(name: str, board: Board) -> None:
    """Store a board under a name, in place of any other of that name."""
    with _editing() as boards:
        boards[name] = board.model_dump(exclude_defaults=True)


def remove_board(name: str) -> None:
    """Forget the board called `name`. Nothing on the board is changed.

    Raises `InputError` if there is no such board, or the list of boards cannot be read or written.
    """
    known = list_boards()
    if name not in known:
        raise InputError(f"there is no board '{name}'. {suggest(name, known)}")
    with _editing() as boards:
        del boards[name]


@contextmanager
def _editing() -> Iterator[Any]:
    """Yield the table of boards, and save it afterwards with the user's comments intact."""
    path = config_folder() / "boards.toml"
    with writing(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock"), timeout=_LOCK_TIMEOUT):
            list_boards()  # a file that cannot be read is never replaced
            text = read_text(path) if path.exists() else f"format = {SSH_FORMAT}\n"
            document = tomlkit.parse(text)
            boards = document.setdefault("boards", tomlkit.table(is_super_table=True))
            yield boards
            has_serial = any(board["address"].startswith(SCHEME) for board in boards.values())
            needed = FORMAT if has_serial else SSH_FORMAT
            if document.get("format", SSH_FORMAT) != needed:
                document["format"] = needed
            write_atomically(path, tomlkit.dumps(document))
