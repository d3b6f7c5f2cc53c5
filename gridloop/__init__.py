"""A hardware-in-the-loop testbed for power-system state estimators.

The public API is what this package, `gridloop.testing` and the packages `core`, `plants`, `models`,
`sensors`, `network` and `estimators` export. Every module below them is private.
"""

from typing import TYPE_CHECKING

from gridloop.core import legacy
from gridloop.core.exports import lazy_exports

__version__ = "0.2.0"

legacy.install()

if TYPE_CHECKING:
    from gridloop.core.control import Controller as Controller
    from gridloop.core.errors import GridloopError as GridloopError
    from gridloop.core.errors import InputError as InputError
    from gridloop.core.errors import OptionError as OptionError
    from gridloop.core.errors import RunError as RunError
    from gridloop.core.estimates import Estimate as Estimate
    from gridloop.core.estimates import Estimator as Estimator
    from gridloop.core.estimates import Status as Status
    from gridloop.core.frames import Events as Events
    from gridloop.core.frames import Frame as Frame
    from gridloop.core.signals import Channel as Channel
    from gridloop.hil.boards.install import add_board as add_board
    from gridloop.hil.boards.inventory import remove_board as remove_board
    from gridloop.hil.check import check as check
    from gridloop.hil.check_board import check_board as check_board
    from gridloop.hil.monitor import Monitor as Monitor
    from gridloop.hil.monitor import Tally as Tally
    from gridloop.hil.replay.replay import replay as replay
    from gridloop.hil.reproduce import Reproduction as Reproduction
    from gridloop.hil.reproduce import reproduce as reproduce
    from gridloop.hil.run import run as run
    from gridloop.hil.stress import stress as stress
    from gridloop.hil.sweeps.sweep import sweep as sweep
    from gridloop.models.base import Model as Model
    from gridloop.results.compare import Comparison as Comparison
    from gridloop.results.compare import compare as compare
    from gridloop.results.live.watch import Watch as Watch
    from gridloop.results.live.watch import watch as watch
    from gridloop.results.plot import plot as plot
    from gridloop.results.run import Run as Run
    from gridloop.results.run import open_run as open_run
    from gridloop.results.run import report as report
    from gridloop.results.scoring.summary_types import Summary as Summary
    from gridloop.results.storage.manifest import Manifest as Manifest
    from gridloop.results.stress import Stress as Stress
    from gridloop.results.sweep import Sweep as Sweep
    from gridloop.scenarios.boards import Board as Board
    from gridloop.scenarios.boards import list_boards as list_boards
    from gridloop.scenarios.convert import Conversion as Conversion
    from gridloop.scenarios.convert import convert as convert
    from gridloop.scenarios.firmware import Firmware as Firmware
    from gridloop.scenarios.firmware import firmware as firmware
    from gridloop.scenarios.loader import load as load
    from gridloop.scenarios.scenario import Scenario as Scenario
else:
    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "core.control": ["Controller"],
            "core.errors": ["GridloopError", "InputError", "OptionError", "RunError"],
            "core.estimates": ["Estimate", "Estimator", "Status"],
            "core.frames": ["Events", "Frame"],
            "core.signals": ["Channel"],
            "hil.boards.install": ["add_board"],
            "hil.boards.inventory": ["remove_board"],
            "scenarios.boards": ["Board", "list_boards"],
            "hil.check": ["check"],
            "hil.check_board": ["check_board"],
            "hil.monitor": ["Monitor", "Tally"],
            "hil.replay.replay": ["replay"],
            "hil.reproduce": ["Reproduction", "reproduce"],
            "hil.run": ["run"],
            "hil.stress": ["stress"],
            "hil.sweeps.sweep": ["sweep"],
            "models.base": ["Model"],
            "results.compare": ["Comparison", "compare"],
            "results.live.watch": ["Watch", "watch"],
            "results.plot": ["plot"],
            "results.run": ["Run", "open_run", "report"],
            "results.scoring.summary_types": ["Summary"],
            "results.storage.manifest": ["Manifest"],
            "results.stress": ["Stress"],
            "results.sweep": ["Sweep"],
            "scenarios.convert": ["Conversion", "convert"],
            "scenarios.firmware": ["Firmware", "firmware"],
            "scenarios.loader": ["load"],
            "scenarios.scenario": ["Scenario"],
        },
    )
