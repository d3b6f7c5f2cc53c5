"""Runs an estimator or a controller for debugging: on the caller's thread, with no time limit.

The agent still has a thread, but it hands the constructor and each `step` to the thread that waits
for the answer. That thread owns the terminal or the notebook's input, and gets Ctrl-C.
"""

import bdb
import queue
import sys
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from types import TracebackType
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from gridloop.core.arrays import Floats
from gridloop.core.control import Controller
from gridloop.core.errors import OptionError
from gridloop.core.estimates import Estimate, Estimator
from gridloop.core.frames import Frame
from gridloop.core.text import printable
from gridloop.hil.agent.loading import Finder, Preset, build_estimator, construct
from gridloop.hil.agent.messages import EstimatorRequest, Message
from gridloop.hil.targets.inline import InlineTarget
from gridloop.hil.targets.prompt import is_testbed, module_of, new_pdb, own_breakpoints
from gridloop.models.base import Model
from gridloop.scenarios.scenario import EstimatorEntry, Scenario

T = TypeVar("T")
Call = Callable[[Callable[[], Any]], Any]
"""Calls a function on some thread, and returns or raises what the function did."""

_POLL_EVERY = 0.0005  # s


def _debugged(name: str, find: Finder, call: Call) -> Finder:
    """Return a finder of the same estimator or controller, whose exceptions open the debugger.

    `name` is the estimator's. Quitting the debugger in a step raises `KeyboardInterrupt`.
    """

    def find_debugged(request: EstimatorRequest) -> type | Preset:
        debugger = _Debugger("The controller" if "role" in request else f"'{name}'", call)

        class DebuggedEstimator(Estimator):
            def __init__(self, model: Model, /, **options: Any) -> None:
                self._estimator = debugger.build(lambda: build_estimator(request, model, find))
                self.outputs = self._estimator.outputs
                self.detects = getattr(self._estimator, "detects", True)

            def step(self, frame: Frame) -> Estimate:
                when = f"in frame {frame.sequence}, at {frame.time:g} s"
                return debugger.step(lambda: self._estimator.step(frame), when)

        class DebuggedController(Controller):
            def __init__(self, model: Model, /, **options: Any) -> None:
                self._controller: Controller = debugger.build(
                    lambda: construct(request, model, find)
                )

            def __getattr__(self, attribute: str) -> Any:  # `inputs` and `outputs`, if it has them
                return getattr(self._controller, attribute)

            def step(self, time: float, values: Floats) -> ArrayLike | None:
                return debugger.step(lambda: self._controller.step(time, values), f"at {time:g} s")

        return DebuggedController if "role" in request else DebuggedEstimator

    return find_debugged


class _Debugger:
    """Opens pdb where the user's code raises, once for each place and type of exception."""

    def __init__(self, subject: str, call: Call) -> None:
        self._subject = subject
        self._call = call
        self._seen: set[tuple[object, ...]] = set()

    def build(self, constructor: Callable[[], T]) -> T:
        built: T = self._call(lambda: self._build(constructor))
        return built

    def step(self, step: Callable[[], T], when: str) -> T:
        returned: T = self._call(lambda: self._step(step, when))
        return returned

    def _build(self, constructor: Callable[[], T]) -> T:
        try:
            return constructor()
        except OptionError as error:
            cause = error.__cause__
            if cause is not None and _is_quit(cause):
                raise KeyboardInterrupt from None
            if isinstance(cause, Exception):
                self._post_mortem(cause, "failed to start", "Type q to leave the debugger.")
            raise

    def _step(self, step: Callable[[], T], when: str) -> T:
        try:
            return step()
        except (Exception, SystemExit) as error:
            if _is_quit(error) or (self._is_new(error) and self._user_quits(error, when)):
                raise KeyboardInterrupt from None
            raise

    def _is_new(self, error: BaseException) -> bool:
        places = [(frame.f_code, line) for frame, line in traceback.walk_tb(error.__traceback__)]
        key = (type(error), *places)
        is_new = key not in self._seen
        self._seen.add(key)
        return is_new

    def _user_quits(self, error: BaseException, when: str) -> bool:
        advice = "Type c to go on with the run, or q to end it."
        return self._post_mortem(error, f"raised {when}", advice)

    def _post_mortem(self, error: BaseException, what: str, advice: str) -> bool:
        """Show the error, and let the user inspect its stack. Return whether the user quit."""
        stack = _without_testbed(error.__traceback__)
        shown = "".join(traceback.format_exception(type(error), error, stack))
        print(f"\n{shown}\n" + printable(f"{self._subject} {what}. {advice}"), flush=True)
        debugger = new_pdb()
        debugger.reset()
        tracer = sys.gettrace()
        try:
            debugger.interaction(None, stack)
        finally:
            if debugger.quitting or not debugger.breaks:
                sys.settrace(tracer)
        return debugger.quitting


def _without_testbed(stack: TracebackType | None) -> TracebackType | None:
    """Return a traceback from where the user's own code begins."""
    while stack and stack.tb_next and is_testbed(stack.tb_frame):
        stack = stack.tb_next
    return stack


def _is_quit(error: BaseException) -> bool:
    """Return whether the user quit at a breakpoint. From Python 3.14 on, pdb exits for that."""
    stack = error.__traceback__
    while stack and stack.tb_next:
        stack = stack.tb_next
    is_from_pdb = stack is not None and module_of(stack.tb_frame) == "pdb"
    return isinstance(error, bdb.BdbQuit) or (isinstance(error, SystemExit) and is_from_pdb)


class DebugTarget(InlineTarget):
    """An inline target whose estimator works while the testbed waits, however long that takes."""

    starts_on_callers_thread = True

    def __init__(self, scenario: Scenario, entry: EstimatorEntry) -> None:
        super().__init__(scenario, entry)
        self._calls: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()

    def _finder(self) -> Finder:
        return _debugged(self.entry.name, super()._finder(), self._call_on_callers_thread)

    def _call_on_callers_thread(self, function: Callable[[], T]) -> T:
        outcome: Future[T] = Future()
        self._calls.put((function, outcome))
        return outcome.result()

    def _receive(self, timeout: float) -> Message | None:
        """Serve the agent's calls until its next message comes, whatever the timeout is."""
        while (message := super()._receive(0.0 if self._calls.qsize() else _POLL_EVERY)) is None:
            if not self._calls.empty():
                self._serve_call(*self._calls.get())
        return message

    @staticmethod
    def _serve_call(function: Callable[[], Any], outcome: "Future[Any]") -> None:
        try:
            with own_breakpoints():
                result = function()
            outcome.set_result(result)
        except KeyboardInterrupt:
            outcome.set_exception(SystemExit())  # ends the agent's thread
            raise
        except BaseException as error:
            outcome.set_exception(error)
