"""The options and events of the AC/DC microgrid."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, model_validator

from gridloop.core.errors import OptionError
from gridloop.core.options import Name, OneOrMany, Options, Positive, Seconds
from gridloop.models.acdc.vsc import ConverterLosses
from gridloop.models.grid.admittance import Pair
from gridloop.plants.actuators import ActuatorTable
from gridloop.plants.base import Event
from gridloop.plants.inputs.load_noise import LoadNoiseOptions
from gridloop.plants.inputs.profiles import Profile, Turbulence


def _one_or_three(values: list[object]) -> list[object]:
    if len(values) not in (1, 3):
        raise OptionError((), "should be one total, or one value for each of the three phases")
    return values


_PhaseProfiles = Annotated[list[Profile], OneOrMany, AfterValidator(_one_or_three)]
_PhaseValues = Annotated[list[float], OneOrMany, AfterValidator(_one_or_three)]


class PhaseLoad(Options):
    """The load at a bus. A key that is left out keeps the value of the bundled case."""

    p_kw: _PhaseProfiles | None = None
    """The active power that it consumes, in kW: one total, or one value for each AC phase."""
    q_kvar: _PhaseProfiles | None = None
    """The reactive power that it consumes, in kvar: one total, or one value for each phase."""


class Converter(ConverterLosses):
    """A converter's control, set points and losses."""

    control: Literal["vdc-q", "p-q"] = "vdc-q"
    """What it regulates besides its reactive power: its DC voltage, or its active power."""
    v_dc: Positive = 1.0
    """The DC voltage that it holds under `vdc-q` control, in per unit."""
    p_kw: Profile = 0.0
    """The active power that it injects into the AC grid under `p-q` control, in kW."""
    q_kvar: Profile = 10.0
    """The reactive power that it injects into the AC grid, in kvar."""
    kva: Positive = 45.0
    """Its rating in kVA, which limits a controller's set-points but not the schedule. The default
    is an assumption."""
    zero_sequence: Pair = [0.0, 0.0]
    """Its shunt conductance and susceptance for the zero sequence, in per unit."""
    negative_sequence: Pair = [0.0, 0.0]
    """Its shunt conductance and susceptance for the negative sequence, in per unit."""

    @model_validator(mode="after")
    def _check_set_points(self) -> Self:
        if self.control == "vdc-q" and self.p_kw != 0:
            raise OptionError(
                ("p_kw",),
                'needs control = "p-q". While a converter holds the DC voltage, the DC grid '
                "determines its active power",
            )
        if self.control == "p-q" and self.v_dc != 1:
            raise OptionError(
                ("v_dc",),
                'needs control = "vdc-q". Under "p-q" control, a converter does not hold the DC '
                "voltage",
            )
        return self


class AcDcOptions(LoadNoiseOptions):
    """The options of the plant `acdc`."""

    loads: dict[str, PhaseLoad] = {}
    """Loads by bus, which replace those of the bundled case or are added to it."""
    pv_kw: Profile = Turbulence(mean=7.4, intensity=0.15, length_scale=150.0, cutoff=0.05)
    """The photovoltaic power at AC bus 9, in kW. DC bus 23 injects half as much."""
    converters: dict[str, Converter] = {}
    """The settings of the converters 1 to 4, by name."""
    response_time: Seconds = 0.02
    """The time constant with which each power and DC voltage follows its set point, in seconds."""
    slack_grounded: bool = True
    """If true, the slack bus has no zero-sequence voltage. If false, it supplies no zero-sequence
    current."""
    actuators: ActuatorTable = {}
    """Narrower limits and ramp rates for set-points, by name or pattern."""


class LoadStep(Event):
    """A step in the load at an AC or DC bus."""

    element: Name
    """The bus."""
    p_kw: _PhaseValues = [0.0]
    """The active power that is added, in kW: one total, or one value for each AC phase."""
    q_kvar: _PhaseValues = [0.0]
    """The reactive power that is added, in kvar: one total, or one value for each phase."""


class ConverterStep(Event):
    """A step in a converter's set points."""

    element: Name
    """The converter."""
    p_kw: float = 0.0
    """What is added to its active power under `p-q` control, in kW."""
    q_kvar: float = 0.0
    """What is added to its reactive power, in kvar."""
    v_dc: float = 0.0
    """What is added to its DC voltage under `vdc-q` control, in per unit."""
