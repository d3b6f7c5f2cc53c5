"""Turns an exception in a user's code into one line that says where it happened, and what to do."""

import re
import sys
import traceback
from pathlib import Path

TESTBED_ONLY = ("gridloop.plants", "gridloop.sensors", "simpy")
"""What a plugin's plant, sensor or link imports, and a board does not get."""

_LIBRARIES = {"gridloop", "numpy", "scipy", "pandas", "pydantic", "simpy", *sys.stdlib_module_names}
_LONGEST_ERROR = 500  # characters
_CELL = re.compile(r"<ipython-input-.*|.*[/\\]ipykernel_\d+[/\\]\d+\.py")


def describe_exception(error: BaseException) -> str:
    """Return the error in one line, with the last place that it passed in the user's code.

    The user's code is the folder of the first file that is not part of gridloop or its libraries.
    If there is none, the place is the last one in gridloop.
    """
    text = traceback.format_exception_only(error)[-1].strip()[:_LONGEST_ERROR]
    users: list[tuple[Path, str]] = []
    ours: list[tuple[Path, str]] = []
    for frame, line in traceback.walk_tb(error.__traceback__):
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        file = Path(frame.f_code.co_filename)
        if package == "gridloop":
            ours.append((file, f"{file.name}, line {line}"))
        elif _CELL.fullmatch(frame.f_code.co_filename):  # its file's name is only a number
            users.append((file, f"{frame.f_code.co_qualname}, line {line} of its cell"))
        elif package not in _LIBRARIES and not file.name.startswith("<"):
            users.append((file, f"{file.name}, line {line}"))
    places = [(file, place) for file, place in users if file.parent == users[0][0].parent] or ours
    return f"{text} ({places[-1][1]})" if places else text


def import_advice(error: BaseException) -> str:
    """Return the sentences to add to an error from importing code that runs on a target."""
    if not isinstance(error, ModuleNotFoundError):
        return ""
    if error.name in TESTBED_ONLY:
        return (
            f". A board does not get {error.name}. Keep a model, estimator or protocol in a module "
            "that does not import it, and keep the __init__.py of its package empty."
        )
    return (
        ". A board gets a further package only if the estimator's `requires` names it. "
        "If the module is your own, list its file in the estimator's `files`."
    )


def file_advice(error: BaseException) -> str:
    """Return the sentences to add to an estimator's error, if a file of its own is missing."""
    # numpy raises its own error without an error number, and some libraries wrap the system's.
    if not any(isinstance(cause, FileNotFoundError) for cause in (error, error.__cause__)):
        return ""
    return (
        ". A board gets a file only if the estimator's `files` lists it. "
        "Take its path from an option, or from the folder of `__file__`."
    )
