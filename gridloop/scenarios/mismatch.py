"""The `[mismatch]` table: gives the operator's model wrong parameters, drawn from the run's seed.

Each selected parameter p becomes

    p (1 + scale sigma n)

with a standard normal number n from a stream of its own. A draw that would leave the parameter's
bounds, or change its sign, is repeated. The plant keeps the true parameters.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gridloop.core.errors import OptionError, suggest
from gridloop.core.options import validate, within
from gridloop.core.patterns import expand
from gridloop.core.randomness import Streams
from gridloop.core.signals import matching, select
from gridloop.models.parameters import Parameter, numbers_of
from gridloop.results.scoring.expectations import NAMED_PARAMETERS
from gridloop.scenarios.scenario import ModelPart
from gridloop.scenarios.schema import Mismatch

_MOST_DRAWS = 1000


def mismatched(
    model: ModelPart, mismatch: Mismatch, seed: int
) -> tuple[ModelPart, dict[str, float]]:
    """Return the model with its errors drawn, and the relative sigmas by the parameters' paths."""
    if not mismatch.parameters:
        return model, {}
    numbers = {number.path: number for number in numbers_of(model.options)}
    with within("mismatch", "parameters"):
        tolerances = _tolerances(mismatch.parameters, numbers)
    table = model.options.model_dump(mode="json", exclude_none=True)
    streams = Streams(seed, ("mismatch",))
    for path, sigma in tolerances.items():
        number = numbers[path]
        parent: Any = table
        for name in number.key[:-1]:
            parent = parent[name]
        parent[number.key[-1]] = _drawn(number, mismatch.scale * sigma, streams)
    try:
        parameters = validate(type(model.options), table)
    except OptionError as error:
        problem = f"with seed {seed}, the drawn errors make the model invalid: {error}"
        raise OptionError(("mismatch", "parameters"), problem) from None
    return replace(model, options=parameters), tolerances


def idle_tolerances(model: ModelPart, mismatch: Mismatch) -> list[str]:
    """Return a warning for each key that selects only parameters that are 0."""
    if not mismatch.parameters:
        return []
    numbers = {number.path: number for number in numbers_of(model.options)}
    return [
        f"mismatch.parameters has no effect on '{key}', since all that it selects is 0."
        for key, sigma in mismatch.parameters.items()
        if sigma and not any(numbers[path].value for path in matching(key, list(numbers)))
    ]


def check_named_parameter(figure: str, model: ModelPart) -> None:
    """Raise `OptionError` if the figure is named after a parameter that the model lacks."""
    if figure.startswith(NAMED_PARAMETERS):
        path = figure.removeprefix(NAMED_PARAMETERS)
        paths = [number.path for number in numbers_of(model.options)]
        if path not in paths:
            raise OptionError((), f"the model has no parameter '{path}'. {suggest(path, paths)}")


def _tolerances(sigmas: Mapping[str, float], numbers: Mapping[str, Parameter]) -> dict[str, float]:
    paths = list(numbers)

    def selected_by(key: str) -> list[str]:
        return [key] if key in numbers else select([key], paths, "number of the model")

    return {path: sigma for path, sigma in expand(sigmas, numbers, selected_by).items() if sigma}


def _drawn(number: Parameter, sigma: float, streams: Streams) -> float:
    if sigma == 0 or number.value == 0:
        return number.value
    random = streams.generator(number.path)
    for _ in range(_MOST_DRAWS):
        factor = 1 + sigma * random.standard_normal()
        if factor > 0 and number.lowest <= factor * number.value <= number.highest:
            return factor * number.value
    raise OptionError(
        ("mismatch", "parameters"),
        f"a relative sigma of {sigma:g} is too large for {number.path}, "
        f"which must stay between {number.lowest:g} and {number.highest:g}",
    )
