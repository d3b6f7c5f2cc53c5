"""How the AC/DC microgrid's signals depend on the errors of its uncertain parameters.

A parameter that the model gives as p, with the relative tolerance sigma, is truly p (1 + sigma t).
The derivatives by t are taken at constant *causes*. These are the voltage of the first bus of the
AC and of the DC grid, and the currents that are injected at all other buses. With the rows M of the
signals and the rows C of the causes, both on the voltage vector v,

    d(signals) / dt = (dM/dt - M C^-1 dC/dt) v

So v is the voltage vector that the uncorrected circuit would have under the true causes. In these
coordinates a radial grid is almost exactly linear in its impedances, however wrong they are.

The derivatives are finite differences, so that every real parameter can have a tolerance.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from gridloop.core.arrays import Complexes, Floats
from gridloop.core.errors import KeyPath
from gridloop.models.acdc.circuit import PARTS, AcDcData, Circuit
from gridloop.models.acdc.vsc import PHASES, Converters
from gridloop.models.parameters import numbers_of

_RELATIVE_STEP = 1e-4
_NEGLIGIBLE = 1e-9  # pu; smaller derivatives are dropped, which makes the rest sparse


class ParameterErrors:
    """The derivatives of some signals, and of the converters' losses, by p parameter errors.

    `tolerances` holds the relative sigmas by dotted path, and `signals` names rows of the circuit.
    """

    def __init__(
        self, data: AcDcData, tolerances: Mapping[str, float], signals: Sequence[str]
    ) -> None:
        numbers = [number for number in numbers_of(data) if tolerances.get(number.path)]
        self.paths = [number.path for number in numbers]
        """The parameter of each error."""
        circuit = Circuit(data)
        self._converters = circuit.converters
        self._shape = (len(numbers), len(signals))
        causes = _causes(circuit)
        by_causes = circuit.rows(signals) @ np.linalg.pinv(circuit.rows(causes))

        count = len(data.converters)
        self.switching: Floats = np.zeros((count, len(numbers)))
        """The derivatives of `Converters.switching`, shape (converters, p)."""
        self._filter = np.zeros((count, len(PHASES), len(numbers)), dtype=complex)
        self._other_curves: list[tuple[int, float, Converters]] = []
        blocks = [sparse.csr_matrix((0, circuit.size))]
        for index, number in enumerate(numbers):
            factor = tolerances[number.path] / _RELATIVE_STEP
            varied = _with_value(data, number.key, number.value * (1 + _RELATIVE_STEP))
            slopes = np.zeros((len(signals), circuit.size))
            if number.key[0] in ("ac", "dc"):
                other = Circuit(varied)
                slopes += other.rows(signals) - circuit.rows(signals)
                slopes -= by_causes @ (other.rows(causes) - circuit.rows(causes))
                slopes *= factor
            else:
                self._add_converter_error(index, factor, varied, number.key)
            blocks.append(sparse.csr_matrix(slopes * (np.abs(slopes) > _NEGLIGIBLE)))
        self._signal_slopes = sparse.vstack(blocks, format="csr")

    def signals(self, voltages: Floats) -> Floats:
        """Return the derivatives of the signals at this voltage vector, shape (signals, p)."""
        slopes: Floats = (self._signal_slopes @ voltages).reshape(self._shape).T
        return slopes

    def impedance(self, currents: Complexes) -> Complexes:
        """Return the derivatives of `Converters.impedance`, shape (converters, phases, p)."""
        slopes = self._filter.copy()
        for index, factor, other in self._other_curves:
            change = other.impedance(currents) - self._converters.impedance(currents)
            slopes[..., index] = factor * change
        return slopes

    def _add_converter_error(
        self, index: int, factor: float, varied: AcDcData, key: KeyPath
    ) -> None:
        nominal = self._converters
        other = Converters(list(varied.converters.values()), varied.bases)
        self.switching[:, index] = factor * (other.switching - nominal.switching)[:, 0]
        self._filter[..., index] = factor * (other.filter - nominal.filter)
        if key[0] == "bases" or "forward_drop" in key:  # their effect depends on the current
            self._other_curves.append((index, factor, other))


def _causes(circuit: Circuit) -> list[str]:
    """Return the signals that stay as they are when a parameter changes."""
    ac_causes = [
        f"bus.{bus}.{phase}.{'i' if position else 'v'}_{part}"
        for position, bus in enumerate(circuit.ac.buses)
        for phase in PHASES
        for part in PARTS
    ]
    first, *others = circuit.dc.buses
    return [*ac_causes, f"bus.{first}.v", *(f"bus.{bus}.i" for bus in others)]


def _with_value(data: AcDcData, key: KeyPath, value: float) -> AcDcData:
    table = data.model_dump(mode="json", exclude_none=True)
    parent: Any = table
    for name in key[:-1]:
        parent = parent[name]
    parent[key[-1]] = value
    return AcDcData.model_validate(table)
