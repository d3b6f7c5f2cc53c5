"""The `[mismatch]` table: gives the operator's model wrong parameters, drawn from the run's seed.

Each selected parameter p becomes

    p (1 + scale sigma n)

with a standard normal number n from a stream of its own. A draw that would leave the parameter's
bounds, or change its sign, is repeated. The plant keeps the true parameters.

Some parameters have an order, such as a machine's reactances. To repeat a draw that breaks it would
favour small errors. So the errors keep their sizes, and their signs are drawn again until the order
holds. Only where no signs will do are the sizes drawn again too.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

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
_DRAWS_OF_SIGNS = 50  # for one pair, before its sizes are drawn again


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
    sigmas = {path: mismatch.scale * sigma for path, sigma in tolerances.items()}
    draws = {
        path: _Draw(numbers[path], sigma, streams.generator(path)) for path, sigma in sigmas.items()
    }
    _restore_order(model.cls.ordered_parameters(model.options), numbers, draws)
    for path, draw in draws.items():
        number = numbers[path]
        parent: Any = table
        for name in number.key[:-1]:
            parent = parent[name]
        parent[number.key[-1]] = draw.value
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


class _Draw:
    """One parameter's `value` with its error."""

    def __init__(self, number: Parameter, sigma: float, random: np.random.Generator) -> None:
        self._number = number
        self._sigma = sigma
        self._random = random
        self.value = number.value
        self.draw_error()

    def draw_error(self) -> None:
        number = self._number
        if self._sigma == 0 or number.value == 0:
            return
        for _ in range(_MOST_DRAWS):
            if self._take(1 + self._sigma * self._random.standard_normal()):
                return
        raise OptionError(
            ("mismatch", "parameters"),
            f"a relative sigma of {self._sigma:g} is too large for {number.path}, "
            f"which must stay between {number.lowest:g} and {number.highest:g}",
        )

    def draw_sign(self) -> None:
        if self._number.value and self._random.random() < 0.5:
            self._take(2 - self.value / self._number.value)

    def _take(self, factor: float) -> bool:
        """Apply the factor to the true value, and return True, unless the result is not allowed."""
        number = self._number
        is_allowed = factor > 0 and number.lowest <= factor * number.value <= number.highest
        if is_allowed:
            self.value = factor * number.value
        return is_allowed


def _restore_order(
    pairs: Sequence[tuple[str, str]], numbers: Mapping[str, Parameter], draws: Mapping[str, _Draw]
) -> None:
    """Change the draws until in no pair of paths the first value exceeds the second."""

    def is_broken(pair: tuple[str, str]) -> bool:
        smaller, larger = ((draws.get(path) or numbers[path]).value for path in pair)
        return smaller > larger

    attempts: Counter[tuple[str, str]] = Counter()
    while pair := next(filter(is_broken, pairs), None):
        attempts[pair] += 1
        if attempts[pair] > _MOST_DRAWS * _DRAWS_OF_SIGNS:
            problem = f"the sigmas are too large to keep {pair[0]} below {pair[1]}"
            raise OptionError(("mismatch", "parameters"), problem)
        for draw in (draws[path] for path in pair if path in draws):
            if attempts[pair] % _DRAWS_OF_SIGNS:
                draw.draw_sign()
            else:
                draw.draw_error()
