"""The DC microgrid's equations, written from its circuit without any of gridloop's code."""

import numpy as np

# From, to, and R, X and B at each end in per unit of 110 V and 10 kW at 50 Hz.
LINES = np.array(
    [
        (1, 2, 0.02, 0.06, 0.03),
        (1, 3, 0.08, 0.24, 0.025),
        (2, 3, 0.06, 0.25, 0.02),
        (2, 4, 0.06, 0.18, 0.02),
        (2, 5, 0.04, 0.12, 0.015),
        (3, 4, 0.01, 0.03, 0.01),
        (4, 5, 0.08, 0.24, 0.025),
    ]
)


def circuit():
    """Return A, B and E of dx/dt = A x + B vref + E demand, with the demands in kW.

    x holds 5 bus voltages, 7 line currents, 5 converter currents, 5 integrals and 3 load currents.
    """
    ohms = 110**2 / 10e3
    omega = 2 * np.pi * 50
    start, end, r, x, b = LINES.T
    buses = np.arange(1, 6)
    incidence = 1.0 * (start[:, None] == buses) - (end[:, None] == buses)
    capacitance = 4.7e-3 + np.abs(incidence).T @ b / ohms / omega

    def derivative(variables):
        v, line, converter, integral, load, vref, demand = np.split(
            variables, [5, 12, 17, 22, 25, 30]
        )
        error = vref - 0.3 * converter - v
        return np.concatenate(
            [
                (converter - np.append([0, 0], load) - incidence.T @ line) / capacitance,
                (incidence @ v - r * ohms * line) / (x * ohms / omega),
                (0.5 * error + integral - converter) / 0.002,
                20 * error,
                (demand * 1000 / 110 - load) / 0.01,
            ]
        )

    return np.hsplit(np.column_stack([derivative(unit) for unit in np.eye(33)]), [25, 30])
