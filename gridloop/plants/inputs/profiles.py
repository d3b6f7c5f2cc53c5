"""Inputs that vary in time: a number, a generated profile or a recording.

A plant gives such an option the type `Profile`, and turns it into a function of time with
`curve_of`. A profile's values are in the unit of the option that it is given for.
"""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, GetJsonSchemaHandler, PlainValidator, SerializeAsAny, model_validator
from pydantic_core import CoreSchema

from gridloop.core.arrays import Floats
from gridloop.core.errors import OptionError, suggest
from gridloop.core.options import (
    NonNegative,
    Options,
    Positive,
    Probability,
    Seconds,
    validate,
    within,
)
from gridloop.plants.base import Surroundings
from gridloop.plants.inputs.clouds import Clouds
from gridloop.plants.recordings.reader import Recording

DAY = 86_400.0  # s

_TURBULENCE_BANDS = 256
_FIRST_BAND_TOP = 1e-4  # Hz
_CLOUD_WAVES = 16
_SHORTEST_CLOUD = 60  # s
_LONGEST_CLOUD = 1800  # s

Curve = Callable[[Floats], Floats]
"""A function from times in seconds to values. It has no state, so calls may come in any order."""


class Ramp(Options):
    """A straight line from one level to another. If `end` equals `start`, it is a step."""

    kind: Literal["ramp"] = "ramp"
    initial: float
    """The value until `start`."""
    final: float
    """The value from `end` on."""
    start: Seconds = 0.0
    """When the ramp begins, in seconds."""
    end: Seconds | None = None
    """When the ramp ends, in seconds. If it is not given, the ramp ends with the run."""

    @model_validator(mode="after")
    def _ends_after_start(self) -> Self:
        if self.end is not None and self.end < self.start:
            raise OptionError(("end",), f"{self.end:g} s is before the start, {self.start:g} s")
        return self

    def curve(self, duration: float, random: np.random.Generator) -> Curve:
        """Return the ramp, for a run of `duration` seconds."""
        end = duration if self.end is None else self.end
        if end <= self.start:
            return lambda times: np.where(times < self.start, self.initial, self.final)
        return lambda times: np.interp(times, [self.start, end], [self.initial, self.final])


class Sine(Options):
    """A sine wave that starts at its mean, rising."""

    kind: Literal["sine"] = "sine"
    mean: float
    """The value about which it swings."""
    amplitude: NonNegative
    """The largest distance from the mean."""
    period: Positive
    """The length of one cycle, in seconds."""

    def curve(self, duration: float, random: np.random.Generator) -> Curve:
        """Return the function mean + amplitude sin(2 pi t / period)."""
        return lambda times: self.mean + self.amplitude * np.sin(2 * np.pi * times / self.period)


class Turbulence(Options):
    """A turbulent wind speed with the Kaimal spectrum, drawn from the run's seed.

    With the mean speed U, the length scale L and sigma = intensity * U, the one-sided spectrum is
    that of IEC 61400-1, after Kaimal et al. (1972); see docs/reference/references.md:

        S(f) = 4 sigma^2 (L / U) / (1 + 6 f L / U)^(5/3)

    So the share of the variance above f is (1 + 6 f L / U)^(-2/3). The frequencies up to `cutoff`
    are cut into logarithmically spaced bands, whose shares s_k are scaled to add up to 1. Each band
    gives one cosine, with a random frequency f_k within the band and a random phase:

        wind(t) = U + sum over k of sigma sqrt(2 s_k) cos(2 pi f_k t + phase_k)
    """

    kind: Literal["turbulence"] = "turbulence"
    mean: Positive
    """The mean wind speed, in m/s."""
    intensity: Annotated[float, Field(ge=0, le=1)] = 0.1
    """The turbulence intensity: the standard deviation divided by the mean."""
    length_scale: Positive = 340.2
    """The integral length scale, in metres. The default is IEC 61400-1's for hubs above 60 m."""
    cutoff: Annotated[float, Field(ge=1e-3)] = 5.0
    """The highest frequency, in Hz."""

    def curve(self, duration: float, random: np.random.Generator) -> Curve:
        """Return one realisation of the wind, drawn from `random`."""
        band_tops = np.geomspace(_FIRST_BAND_TOP, self.cutoff, _TURBULENCE_BANDS)
        edges = np.concatenate([[0.0], band_tops])
        variance_above = (1 + 6 * edges * self.length_scale / self.mean) ** (-2 / 3)
        shares = -np.diff(variance_above) / (1 - variance_above[-1])
        amplitudes = self.intensity * self.mean * np.sqrt(2 * shares)
        # A random frequency in each band keeps the sum from ever repeating.
        angular_frequencies = 2 * np.pi * random.uniform(edges[:-1], edges[1:])
        phases = random.uniform(0, 2 * np.pi, _TURBULENCE_BANDS)

        def wind(times: Floats) -> Floats:
            waves = np.cos(np.outer(times, angular_frequencies) + phases) * amplitudes
            speeds: Floats = self.mean + waves.sum(axis=1)
            return speeds

        return wind


class Points(Options):
    """Values at given times. The first value also holds before them, and the last one after."""

    kind: Literal["points", "steps"] = "points"
    """`points` joins the values by straight lines. `steps` holds each until the next."""
    times: Annotated[list[Seconds], Field(min_length=1)]
    """The times in seconds, in rising order."""
    values: list[float]
    """The value at each of the times."""
    period: Positive | None = None
    """If it is given, the profile repeats after so many seconds."""

    @model_validator(mode="after")
    def _has_a_value_for_each_time(self) -> Self:
        if len(self.values) != len(self.times):
            raise OptionError(
                ("values",), f"there are {len(self.values)} values for {len(self.times)} times"
            )
        if (np.diff(self.times) <= 0).any():
            raise OptionError(("times",), "each should be later than the one before")
        return self

    def curve(self, duration: float, random: np.random.Generator) -> Curve:
        """Return the piecewise linear or piecewise constant function through the points."""
        knots = np.array(self.times)
        values = np.array(self.values)
        period = self.period or np.inf
        if self.kind == "steps":
            return lambda times: values[knots[1:].searchsorted(times % period, side="right")]
        return lambda times: np.interp(times % period, knots, values)


class Solar(Options):
    """The daily output of a PV plant, under clouds that are drawn from the run's seed.

    With the time of day d counted from sunrise, the output is zero at night, and by day

        output(t) = peak sin(pi d / daylight) (1 - clouds c(t))
        c(t)      = (1 + tanh(sum over k of cos(2 pi t / T_k + phase_k) / 2)) / 2

    The cloud cover c lies between 0 and 1. Its periods T_k are log-uniform from 1 to 30 minutes.
    """

    kind: Literal["solar"] = "solar"
    peak: float
    """The output at noon under a clear sky."""
    sunrise: Annotated[float, Field(ge=-DAY, le=DAY)] = 21_600.0
    """The time of sunrise, in seconds after the run's start, which counts as midnight."""
    daylight: Annotated[float, Field(gt=0, le=DAY)] = 43_200.0
    """The time from sunrise to sunset, in seconds."""
    clouds: Probability = 0.3
    """The largest share of the output that clouds take away. They pass in 1 to 30 minutes."""

    def curve(self, duration: float, random: np.random.Generator) -> Curve:
        """Return the output under one realisation of the clouds, drawn from `random`."""
        log_periods = random.uniform(np.log(_SHORTEST_CLOUD), np.log(_LONGEST_CLOUD), _CLOUD_WAVES)
        angular_frequencies = 2 * np.pi / np.exp(log_periods)
        phases = random.uniform(0, 2 * np.pi, _CLOUD_WAVES)

        def output(times: Floats) -> Floats:
            share_of_day = np.minimum((times - self.sunrise) % DAY / self.daylight, 1.0)
            sun = np.sin(np.pi * share_of_day).round(12)  # so that the night is exactly zero
            waves = np.cos(times[:, None] * angular_frequencies + phases).sum(axis=1)
            twice_cover = 1 + np.tanh(waves / 2)
            values: Floats = self.peak * sun * (1 - self.clouds * twice_cover / 2)
            return values

        return output


_GENERATED: dict[str, type[Options]] = {
    "clouds": Clouds,
    "points": Points,
    "ramp": Ramp,
    "sine": Sine,
    "solar": Solar,
    "steps": Points,
    "turbulence": Turbulence,
}


def _parse_profile(value: Any) -> Any:
    """Return the profile that a scenario's number or table describes."""
    if isinstance(value, int | float) and not isinstance(value, bool) and np.isfinite(value):
        return float(value)
    if not isinstance(value, dict):
        raise OptionError(
            (), 'should be a number, { kind = "...", ... } or { file = "...", column = "..." }'
        )
    if "kind" not in value and value.keys() & {"file", "column"}:
        return validate(Recording, value)
    kind = str(value.get("kind", ""))
    if kind not in _GENERATED:
        problem = (
            f"there is no profile '{kind}'." if kind else "give a `file`, or the kind of profile."
        )
        raise OptionError(("kind",), f"{problem} {suggest(kind, _GENERATED)}")
    return validate(_GENERATED[kind], value)


class _DescribedAsProfile:
    """This annotation marks an option in the JSON Schema as one that takes a profile."""

    def __get_pydantic_json_schema__(
        self, schema: CoreSchema, handler: GetJsonSchemaHandler
    ) -> dict[str, Any]:
        return handler(schema) | {"x-profile": True}


_AnyProfile = float | Clouds | Points | Ramp | Sine | Solar | Turbulence | Recording
Profile = Annotated[
    SerializeAsAny[
        Annotated[_AnyProfile, PlainValidator(_parse_profile, json_schema_input_type=_AnyProfile)]
    ],
    _DescribedAsProfile(),
]
"""The type of an option that takes a number, a generated profile or a column of a recording."""


def curve_of(
    key: tuple[str, ...], profile: Profile, surroundings: Surroundings, lowest: float = -np.inf
) -> Curve:
    """Return a plant's `Profile` option as a function of time.

    `key` is the option's path below `plant`, such as `("loads", "18", "p_mw")`. It names the option
    in errors, and selects the profile's random stream. A number or a recorded value below `lowest`
    raises `OptionError`; a generated profile is not checked against it.
    """
    with within(*key):
        if isinstance(profile, Recording):
            known_times, values = profile.read(surroundings.duration, surroundings.warn, lowest)
            return lambda times: np.interp(times, known_times, values)
        if isinstance(profile, Clouds):  # several profiles share one sky
            random = surroundings.streams.generator("clouds", profile.sky)
            return profile.curve(surroundings.duration, random)
        if not isinstance(profile, float):
            return profile.curve(surroundings.duration, surroundings.streams.generator(*key))
        if profile < lowest:
            raise OptionError((), f"should be at least {lowest:g}, but is {profile:g}")
        return lambda times: np.full(len(times), profile)
