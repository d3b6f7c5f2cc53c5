"""Builds the estimator or the controller that a setup message asks for."""

import importlib.util
import sys
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gridloop.c.adapter import LibraryEstimator
from gridloop.c.build import Build
from gridloop.c.controller import LibraryController
from gridloop.c.library import built_library, open_library, prepare_process
from gridloop.c.setup import setup_of
from gridloop.core.errors import OptionError, suggest
from gridloop.core.estimates import OBJECT_OPTIONS, Estimator
from gridloop.core.options import instantiate, require_step, validate_arguments
from gridloop.core.registry import CONTROLLERS, ESTIMATORS
from gridloop.core.requirements import unmet
from gridloop.core.tracebacks import describe_exception, file_advice, import_advice
from gridloop.hil.agent.messages import EstimatorRequest
from gridloop.models.base import Model


class Preset(NamedTuple):
    """A class, with those of its options that no message can carry, such as arrays."""

    cls: type
    objects: Mapping[str, Any]


Finder = Callable[[EstimatorRequest], type | Preset]
"""Returns the class that a request names, or raises `OptionError`."""

_libraries: dict[str, Path] = {}
"""What this process has built for each role. One that loads C serves a single run."""


def find_class(request: EstimatorRequest) -> type | Preset:
    """Return an installed kind, a class in a file, or the adapter of code in C or C++.

    It runs any file that the request names, so it is only for an agent that the testbed started.
    """
    if "build" in request:
        return load_c_class(Path(request["kind"]), request)
    file, _, class_name = request["kind"].rpartition(":")
    if file.endswith(".py"):
        return load_class(Path(file), class_name)
    registry = CONTROLLERS if "role" in request else ESTIMATORS
    installed: type = registry.find(request["kind"])
    return installed


def build_estimator(request: EstimatorRequest, model: Model, find: Finder) -> Estimator:
    """Construct the estimator and check it. Any failure raises `OptionError`."""
    estimator: Estimator = construct(request, model, find, _check_outputs)
    return estimator


def construct(
    request: EstimatorRequest,
    model: Model,
    find: Finder,
    check: Callable[[Any], None] = lambda instance: None,
) -> Any:
    """Construct an estimator or a controller, and check it. Any failure raises `OptionError`."""
    missing = [reason for reason in map(unmet, request["requires"]) if reason]
    if missing:
        raise OptionError(
            ("requires",),
            f"on its target, {'; '.join(missing)}. Install that for {sys.executable}.",
        )
    try:
        found = find(request)
        cls, objects = found if isinstance(found, Preset) else (found, {})
        require_step(cls, request.get("role", "estimator"))
        arguments = validate_arguments(cls, request["options"], _with_own_arrays(objects))
        instance = instantiate(cls, model, arguments)
        check(instance)
    except OptionError:
        raise
    except (Exception, SystemExit) as error:
        advice = import_advice(error) + file_advice(error)
        problem = f"it failed to start: {describe_exception(error)}{advice}"
        raise OptionError(("kind",), problem) from error
    return instance


def load_class(path: Path, name: str) -> type | Preset:
    """Run a user's file afresh, and return its class of that name."""
    path = path.resolve()
    module = _run_file(path)
    classes = {key: value for key, value in vars(module).items() if isinstance(value, type)}
    if name not in classes:
        defined = [key for key, cls in classes.items() if cls.__module__ == module.__name__]
        raise OptionError(("kind",), f"{path.name} has no class '{name}'. {suggest(name, defined)}")
    objects = vars(module).get(OBJECT_OPTIONS)
    return Preset(classes[name], objects) if objects else classes[name]


def load_c_class(path: Path, request: EstimatorRequest) -> type:
    """Build a file of C or C++, and return an adapter's class. None of its code runs yet."""
    build = Build(**request["build"])
    prepare_process()
    role = request.get("role", "estimator")
    # A library that is opened a second time has the same variables.
    built = _libraries["estimator"] if request.get("shares_program") else built_library(path, build)
    _libraries[role] = built

    class Loaded(LibraryEstimator):
        def __init__(self, model: Model, /, **options: Any) -> None:
            setup = setup_of(model, options, request["period"], build.parameters)
            super().__init__(model, open_library(built, path.name, build.precision), setup)

    class LoadedController(LibraryController):
        def __init__(self, model: Model, /, **options: Any) -> None:
            setup = setup_of(model, options, request["period"], build.parameters)
            setup = replace(setup, set_points=list(model.set_points.values()))
            super().__init__(open_library(built, path.name, build.precision, role), setup)

    return Loaded if role == "estimator" else LoadedController


def _with_own_arrays(value: Any) -> Any:
    """Copy the arrays among the options, since a filter may update such as its P in place."""
    if type(value) is dict:
        return {key: _with_own_arrays(inner) for key, inner in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_with_own_arrays, value))
    return value.copy(order="K") if isinstance(value, np.ndarray) else value


def _run_file(path: Path) -> ModuleType:
    # A unique name, since the file may be named like a library, or have changed since the last run.
    spec = importlib.util.spec_from_file_location(f"gridloop_user_{uuid.uuid4().hex}", path)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    imported_before = set(sys.modules)
    # The file's folder comes first while it loads, and stays last for imports within functions.
    folder = str(path.parent)
    if folder not in sys.path:
        sys.path.append(folder)
    sys.path.insert(0, folder)
    try:
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    finally:
        sys.path.remove(folder)
        _forget_modules_in(path.parent, set(sys.modules) - imported_before)
    return module


def _forget_modules_in(folder: Path, names: Iterable[str]) -> None:
    """Unregister the user's modules, since another estimator may have others of the same names."""
    for name in names:
        top_level = folder / name.partition(".")[0]
        file = Path(getattr(sys.modules[name], "__file__", None) or "")
        is_in_folder = file == top_level.with_suffix(".py") or top_level in file.parents
        if is_in_folder and top_level.name != "gridloop":
            del sys.modules[name]


def _check_outputs(estimator: Estimator) -> None:
    outputs: Any = getattr(estimator, "outputs", None)
    if isinstance(outputs, str):
        raise OptionError(
            ("kind",), f"its `outputs` must be a list of signal names, such as [{outputs!r}]"
        )
    names = [] if outputs is None else list(outputs)
    if not names or not all(map(_is_output_name, names)):
        raise OptionError(
            ("kind",), "its constructor must set `self.outputs` to a list of signal names"
        )
    for name, count in Counter(names).items():
        if count > 1:
            raise OptionError(("kind",), f"its `outputs` name '{name}' more than once")


def _is_output_name(name: Any) -> bool:
    return isinstance(name, str) and name.isprintable() and name != "time"
