"""Runs on one board take turns, since two at once would spoil each other's timing."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress

from filelock import BaseFileLock, FileLock, Timeout

from gridloop.core.errors import RunError
from gridloop.results.storage.folder import writing
from gridloop.scenarios.boards import config_folder

_LONGEST_WAIT = 3600.0  # s


@contextmanager
def taking_turns(computers: Iterable[str], say: Callable[[str], None]) -> Iterator[None]:
    """Lock each of these computers against this user's other runs, waiting for them if needed.

    Raises `RunError` if one stays locked for an hour.
    """
    folder = config_folder() / "turns"
    with ExitStack() as held:
        # All runs lock in the same order, so that no two wait for each other.
        for computer in sorted(set(computers)):
            lock = FileLock(folder / re.sub(r"[^\w.-]", "_", computer))
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
                held.enter_context(_acquire(lock, computer, say))
        yield


def _acquire(
    lock: BaseFileLock, computer: str, say: Callable[[str], None]
) -> AbstractContextManager[object]:
    with suppress(Timeout):
        return lock.acquire(blocking=False)
    say(f"Waiting for another run on {computer} to end")
    try:
        return lock.acquire(timeout=_LONGEST_WAIT)
    except Timeout:
        raise RunError(f"another run has held {computer} for over an hour") from None
