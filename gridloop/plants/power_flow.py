"""The AC power flow, by Newton's method in polar form."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from gridloop.core.arrays import Complexes, Mask
from gridloop.core.errors import RunError

_TOLERANCE = 1e-11  # pu of power
_MOST_ITERATIONS = 30


def solve_power_flow(
    admittance: sparse.csr_array, injection: Complexes, start: Complexes, held: Mask, slack: int
) -> Complexes:
    """The bus voltages. `held` buses keep the magnitude of `start`, whatever reactive power that takes."""
    angles, magnitudes = np.flatnonzero(np.arange(len(start)) != slack), np.flatnonzero(~held)
    voltage = start
    for _ in range(_MOST_ITERATIONS):
        current = admittance @ voltage
        mismatch = voltage * current.conj() - injection
        residual = np.concatenate([mismatch.real[angles], mismatch.imag[magnitudes]])
        if np.abs(residual).max() < _TOLERANCE:
            return voltage
        # dS = (own + mutual) d ln|V| + j (own - mutual) d(angle)
        own = sparse.diags(voltage * current.conj())
        mutual = sparse.diags(voltage) @ (admittance @ sparse.diags(voltage)).conj()
        by_angle, by_size = (
            sparse.csr_matrix(1j * (own - mutual))[:, angles],
            sparse.csr_matrix(own + mutual)[:, magnitudes],
        )
        blocks = [[by_angle.real[angles], by_size.real[angles]], [by_angle.imag[magnitudes], by_size.imag[magnitudes]]]
        step = spsolve(sparse.bmat(blocks, format="csc"), -residual)
        change = np.zeros(len(start), dtype=complex)
        change[angles] += 1j * step[: len(angles)]
        change[magnitudes] += step[len(angles) :]
        voltage = voltage * np.exp(change)
    raise RunError("its power flow has no solution")
