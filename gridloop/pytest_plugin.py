"""A pytest fixture that runs a scenario, and options that point a whole test suite at a board."""

import re
from collections.abc import Callable, Mapping
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

import gridloop
from gridloop.core.arguments import given_as

if TYPE_CHECKING:
    from gridloop.results.run import Run


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add the `--gridloop-...` options to pytest's command line."""
    group = parser.getgroup("gridloop")
    group.addoption(
        "--gridloop-target",
        metavar="TARGET",
        help="where every estimator runs, such as a board's name",
    )
    group.addoption(
        "--gridloop-clock", choices=("lockstep", "realtime"), help="the clock of every run"
    )
    group.addoption(
        "--gridloop-strict",
        action="store_true",
        help="fail every run in which an estimator earns a warning for doing badly",
    )
    group.addoption(
        "--gridloop-out", metavar="DIR", type=Path, help="keep each run's folder and report here"
    )


@pytest.fixture
def run_scenario(request: pytest.FixtureRequest, tmp_path: Path) -> Callable[..., "Run"]:
    """Run a scenario as `gridloop.run` does, and fail the test unless it passes or `check=False`.

    A relative path is looked for beside the test's file first.
    """
    config = request.config
    numbers = count(1)
    kept = config.getoption("gridloop_out")
    folder = tmp_path
    if kept:
        test_name = re.sub(r"[^\w.-]+", "-", request.node.nodeid)
        folder = config.invocation_params.dir / kept / test_name
    flags = {key: config.getoption(f"gridloop_{key}") for key in ("target", "clock", "strict")}
    chosen = {key: value for key, value in flags.items() if value}

    def run(
        scenario: Any,
        overrides: Mapping[str, Any] | None = None,
        *,
        check: bool = True,
        **options: Any,
    ) -> "Run":
        __tracebackhide__ = True
        if isinstance(scenario, str | Path) and (request.path.parent / scenario).is_file():
            scenario = request.path.parent / scenario
        usual: dict[str, Any] = {"out": folder / f"run-{next(numbers)}", "report": bool(kept)}
        try:
            with given_as({key: f"--gridloop-{key}" for key in chosen}):
                result = gridloop.run(scenario, overrides, **usual | options | chosen)
        except gridloop.GridloopError as error:
            raise error.with_traceback(None) from None  # its message says it all
        if check and not result.passed:
            pytest.fail(
                "\n".join([*result.summary["reasons"], f"The run is in {result.path}"]),
                pytrace=False,
            )
        return result

    return run
