"""What an FMU's `modelDescription.xml` says, in one form for FMI 2 and 3."""

import math
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from gridloop.core.errors import InputError
from gridloop.plants.fmu.variables import Variable, variables_of

_STEPS_IN_EXPERIMENT = 1000
_ASSUMED_DURATION = 1.0  # s
_REMEDY = "Export it for co-simulation, with FMI 2 or 3."


@dataclass(frozen=True)
class Description:
    """A co-simulation FMU, as it describes itself. Times are in seconds."""

    version: int
    """The major version of FMI: 2 or 3."""
    name: str
    tool: str
    """The program that exported it."""
    token: str
    """The GUID or instantiation token, by which its library recognises this description."""
    identifier: str
    """The name of its library, without the suffix."""
    start_time: float
    duration: float | None
    step: float | None
    tolerance: float | None
    internal_step: float | None
    """The fixed step of its solver, if it states one."""
    declared: Sequence[Any]
    """FMPy's variables."""

    @property
    def default_step(self) -> float:
        """The stated step, or else a power of ten that gives its experiment 1000 steps or more."""
        thousandth = (self.duration or _ASSUMED_DURATION) / _STEPS_IN_EXPERIMENT
        return self.internal_step or self.step or 10.0 ** math.floor(math.log10(thousandth))

    def variables(self, sizes: Mapping[int, int] | None = None) -> dict[str, Variable]:
        """Return the scalars by name. `sizes` holds structural parameters by value reference."""
        variables = list(variables_of(self.declared, self.version, sizes or {}))
        for name, count in Counter(variable.name for variable in variables).items():
            if count > 1:
                raise InputError(f"{count} variables are called '{name}'")
        return {variable.name: variable for variable in variables}


def require_fmpy() -> None:
    """Raise `InputError` if the extra `fmu` is not installed."""
    try:
        with redirect_stdout(sys.stderr):  # on ARM, it prints that a part of it is missing
            import fmpy  # noqa: F401
    except ImportError:
        raise InputError(
            "an FMU needs the extra 'fmu'. In the folder that holds gridloop's source, "
            "run: pip install '.[fmu]'"
        ) from None


@lru_cache(maxsize=1)  # a plant is built several times, and a large description takes seconds
def parse_description(xml: bytes) -> Description:
    """Read the XML, or raise an `InputError` whose message continues the FMU's name."""
    from fmpy import read_model_description

    with TemporaryDirectory() as folder:
        path = Path(folder, "modelDescription.xml")
        try:
            path.write_bytes(_regular(xml))
            # Many FMUs that work break the schema in ways that do not matter here.
            description = _converted(read_model_description(str(path), validate=False))
            description.variables()
        except _UnsupportedError:
            raise
        except Exception as error:  # FMPy raises whatever a missing attribute leads to
            cause = f"{type(error).__name__}: {error}".replace(str(path), path.name)
            raise InputError(f"has a {path.name} that cannot be read ({cause})") from None
    return description


class _UnsupportedError(InputError):
    """The description is sound, but the FMU is of a sort that cannot be a plant."""


def _regular(xml: bytes) -> bytes:
    """Return the XML in the form that FMPy reads correctly. It takes a comment for an element."""
    from lxml import etree

    root = etree.fromstring(xml, etree.XMLParser(remove_comments=True, resolve_entities=False))
    version = root.attrib["fmiVersion"]
    if version.startswith("1."):
        raise _UnsupportedError(f"follows FMI 1, which gridloop cannot run. {_REMEDY}")
    if version.startswith("2.0."):
        root.set("fmiVersion", "2.0")
    return bytes(etree.tostring(root))


def _converted(model: Any) -> Description:
    if model.coSimulation is None:
        offered = "model exchange" if model.modelExchange else "scheduled execution"
        raise _UnsupportedError(f"is only for {offered}, so it cannot step by itself. {_REMEDY}")
    if not model.coSimulation.modelIdentifier:
        raise ValueError("CoSimulation has no modelIdentifier")
    experiment = model.defaultExperiment
    start = float(getattr(experiment, "startTime", None) or 0.0)
    if not math.isfinite(start):
        raise ValueError(f"its startTime is {start}")
    stop = float(getattr(experiment, "stopTime", None) or start)
    return Description(
        version=int(model.fmiVersion[0]),
        name=model.modelName or model.coSimulation.modelIdentifier,
        tool=model.generationTool or "",
        token=model.guid or "",
        identifier=model.coSimulation.modelIdentifier,
        start_time=start,
        duration=_positive(stop - start),
        step=_positive(getattr(experiment, "stepSize", None)),
        tolerance=_positive(getattr(experiment, "tolerance", None)),
        internal_step=_positive(model.coSimulation.fixedInternalStepSize),
        declared=model.modelVariables,
    )


def _positive(stated: str | float | None) -> float | None:
    """Tools write 0, -1, inf or a huge number for a value that they leave open."""
    value = float(stated or 0.0)
    return value if 0 < value <= 1e9 else None
