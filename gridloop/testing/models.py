"""The contract of a model."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gridloop.core.arrays import Floats, Mask, wrap_angle
from gridloop.core.frames import Frame
from gridloop.core.registry import MODELS
from gridloop.core.ticks import to_ticks
from gridloop.models.base import Model, describe_model, rebuild_model
from gridloop.models.filtering.step import FilterStep
from gridloop.scenarios.loader import Source, load
from gridloop.scenarios.scenario import Scenario
from gridloop.testing.board_imports import require_board_imports
from gridloop.testing.common import (
    ContractError,
    first_difference,
    frame_rate,
    require,
    require_shape,
)
from gridloop.testing.plants import exact_readings

_STEP = 1e-6  # of the differences, relative to the state


def check_model(
    scenario: Source, overrides: Mapping[str, Any] | None = None, *, tolerance: float = 1e-5
) -> None:
    """Check the scenario's model, on the channels of each estimator.

    - Every method returns the documented shape, and `initial_state` copes with an empty frame.
    - `jacobian` agrees with central differences of `measure`, near the initial state. `tolerance`
      is the largest error allowed, relative to the entry.
    - The model gives the same after its way to an agent as JSON, and with its channels reversed.
    - Its `filter_view` has a finite start, valid covariances and right Jacobians, and copes with an
      empty frame.
    - Its module can be imported on a board.

    `scenario` and `overrides` are as for `gridloop.load`. Raises `ContractError`.
    """
    loaded = load(scenario, overrides)
    by_sensors = {tuple(entry.sensors): name for name, entry in loaded.estimators.items()}
    for estimator in by_sensors.values():
        model = loaded.model_for(estimator)
        for attribute in ("states", "outputs"):
            require(hasattr(model, attribute), f"The model needs the attribute `{attribute}`.")
        frame = _exact_frame(loaded, model)
        state = _check_initial_state(model, frame)
        state = _shifted(state)
        _check_shapes(model, state, frame)
        _check_jacobian(model, state, frame, tolerance)
        _check_rebuilt(loaded.model.kind, model, state, frame)
        _check_reversed(model, state, frame)
        _check_view(model, frame, tolerance)
    if not loaded.model.is_in_memory:
        require_board_imports(MODELS, loaded.model.kind, loaded)


def _exact_frame(scenario: Scenario, model: Model) -> Frame:
    """Return the second frame, without noise."""
    time = min(1 / frame_rate(scenario), scenario.duration / 2)
    values = exact_readings(scenario, model.channels, to_ticks(time))
    return Frame(sequence=2, time=time, values=values, times=np.full(len(values), time))


def _sizes(state: Floats) -> Floats:
    sizes: Floats = np.maximum(np.abs(state), 0.1)
    return sizes


def _shifted(state: Floats) -> Floats:
    """A nominal state often has zeros and symmetries, which would hide a wrong term."""
    return state + np.random.default_rng(0).uniform(-0.01, 0.01, len(state)) * _sizes(state)


def _check_initial_state(model: Model, frame: Frame) -> Floats:
    nothing = np.full(len(frame.values), np.nan)
    cases = {
        "no frame": None,
        "a frame in which nothing arrived": replace(frame, values=nothing, times=nothing),
        "a complete frame": frame,
    }
    for case, given in cases.items():
        state = model.initial_state(given)
        require_shape("initial_state()", state, (len(model.states),), "one entry for each state")
        require(np.isfinite(state).all(), f"initial_state() is not finite for {case}.")
    return state


def _check_shapes(model: Model, state: Floats, frame: Frame) -> None:
    channels = len(model.channels)
    shapes = {
        "measure": ((channels,), "one value for each channel"),
        "jacobian": ((channels, len(state)), "a row for each channel, a column for each state"),
        "evaluate": ((len(model.outputs),), "one value for each output"),
    }
    for method, (shape, meaning) in shapes.items():
        given = state.copy()
        require_shape(f"{method}()", getattr(model, method)(given, frame), shape, meaning)
        require(np.array_equal(given, state), f"{method}() changes the state that it is given.")
    for name in model.unobservable():
        require(isinstance(name, str), f"unobservable() should return names, not {name!r}.")


def _check_jacobian(model: Model, state: Floats, frame: Frame, tolerance: float) -> None:
    require(np.isfinite(model.measure(state, frame)).any(), "measure() is NaN for every channel.")
    _compare_with_differences(
        ("measure()", lambda x: model.measure(x, frame)),
        ("jacobian()", model.jacobian(state, frame).copy()),
        state,
        rows=[channel.name for channel in model.channels],
        columns=model.states,
        tolerance=tolerance,
        is_angle=np.array([channel.role == "angle" for channel in model.channels]),
    )


def _compare_with_differences(
    named_function: tuple[str, Callable[[Floats], Floats]],
    named_jacobian: tuple[str, Floats],
    state: Floats,
    *,
    rows: Sequence[str],
    columns: Sequence[str],
    tolerance: float,
    is_angle: Mask | bool = False,
) -> None:
    """Compare each entry with (h(x + d) - h(x - d)) / 2d, apart from the rounding error of that."""
    function_name, function = named_function
    jacobian_name, jacobian = named_jacobian
    values = function(state).copy()
    modelled = np.isfinite(values)  # h is NaN for a known input
    # h is a sum of terms of about this size, each with a rounding error.
    terms = np.abs(values) + np.nan_to_num(np.abs(jacobian)) @ _sizes(state)
    for column, step in enumerate(_STEP * _sizes(state)):
        shift = step * (np.arange(len(state)) == column)
        above = function(state + shift).copy()
        change = above - function(state - shift)
        slopes = np.where(is_angle, wrap_angle(change), change) / (2 * step)
        allowed = tolerance * np.abs(slopes) + 1e-13 * terms / step
        wrong = modelled & ~(np.abs(jacobian[:, column] - slopes) <= allowed)
        if wrong.any():
            row = int(wrong.argmax())
            raise ContractError(
                f"{jacobian_name} gives {jacobian[row, column]:.8g} for the derivative of "
                f"{rows[row]} by {columns[column]}, but differences of "
                f"{function_name} give {slopes[row]:.8g}."
            )


def _check_view(model: Model, frame: Frame, tolerance: float) -> None:
    view = model.filter_view()
    now = view.at(frame)
    state, covariance = now.start()
    require(np.isfinite(state).all(), "The filter view's start() is not finite.")
    nothing = np.full(len(frame.values), np.nan)
    empty = view.at(replace(frame, time=frame.time + 1.0, values=nothing, times=nothing))
    require(not len(empty.z), "The filter view has measurements in a frame with none.")
    covariances = {
        "P0": view.P0,
        "R": now.R,
        "P of start()": covariance,
        "P of predict()": empty.predict(state, covariance)[1],
    }
    for name, matrix in covariances.items():
        require(
            _is_positive_definite(matrix), f"The filter view's {name} is not positive definite."
        )

    state = _shifted(state)
    _compare_with_differences(
        ("h()", now.h),
        ("The filter view's H()", now.H(state)),
        state,
        rows=now.names,
        columns=view.states,
        tolerance=tolerance,
    )
    if type(now) is not FilterStep:  # whose own derivatives of the outputs are differences
        _compare_with_differences(
            ("output_values()", now.output_values),
            ("The filter view's output_jacobian()", now.output_jacobian(state)),
            state,
            rows=view.outputs,
            columns=view.states,
            tolerance=tolerance,
        )


def _is_positive_definite(matrix: Floats) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False


def _check_rebuilt(kind: str, model: Model, state: Floats, frame: Frame) -> None:
    rebuilt = rebuild_model(json.loads(json.dumps(describe_model(kind, model))), type(model))
    require(
        not first_difference(rebuilt.measure(state, frame), model.measure(state, frame)),
        "A model that is built from the same parameters and channels gives another measure(). "
        "It must depend on nothing else.",
    )


def _check_reversed(model: Model, state: Floats, frame: Frame) -> None:
    other = type(model)(model.parameters, model.channels[::-1])
    other_frame = replace(frame, values=frame.values[::-1].copy())
    position = {name: index for index, name in enumerate(model.states)}
    other_state = state[[position[name] for name in other.states]]
    found = other.measure(other_state, other_frame)[::-1]
    if place := first_difference(found, model.measure(state, frame), 1e-9):
        raise ContractError(
            f"With the channels in reverse order, measure() gives another value for "
            f"{model.channels[place[0]].name}. Use each channel's `signal` to find its equation."
        )
