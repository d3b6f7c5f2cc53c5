"""The DC microgrid under sampled P or PI control: as gridloop runs it, and as theory has it.

Each converter controls its own bus's voltage. A set-point u[k] acts from k T + delay until the next
one does. With delay = m T + f and 0 <= f < T, the exact model at the sampling instants is

    x[k+1] = F(T) x[k] + G(T - f) u[k-m] + F(T - f) G(f) u[k-m-1]

where F(t) = exp(A t) and G(t) = A^-1 (F(t) - I) B. The state z of the closed loop holds x, the
integrals and the last m + 1 set-points. Only `simulate` uses gridloop.
"""

from dataclasses import dataclass
from tempfile import TemporaryDirectory

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq

import gridloop
from gridloop.models.microgrid import STATES
from tests.microgrid_circuit import circuit

PERIOD = 0.01  # s
BASES = np.array([110.0] * 5 + [10e3 / 110] * 20)
A, BY_VREF, BY_DEMAND = circuit()
REST = np.linalg.solve(A, -BY_VREF @ np.full(5, 110.0) - BY_DEMAND @ [4.5, 4, 6])
LOAD_STEP_FRAME = 30  # at which the load at bus 4 steps


@dataclass(frozen=True)
class Loop:
    kp: float
    ki: float
    ideal: bool = True
    by_link: bool = False
    """Whether all the delay but 1 ms is that of a link."""

    def simulate(self, delay, duration, rise, step_kw):
        """Return the states at each frame, and whether a set-point was clipped."""
        timing = {"delay": 0.001, "link": "down"} if self.by_link else {"delay": delay}
        scenario = {
            "format": 1,
            "duration": duration,
            "plant": {"kind": "microgrid", "process_noise": 0.0, "start_sigma": 0.0},
            "events": [
                {"at": LOAD_STEP_FRAME * PERIOD, "action": "load", "element": 4, "p_kw": step_kw}
            ],
            "timing": {"wait": 0.0},
            "sensors": {
                "all": {"kind": "scada", "signals": STATES, "sigma": 0.0, "rate": 1 / PERIOD}
            },
            "estimators": {"raw": {"kind": "passthrough"}},
            "links": {"down": {"kind": "delay", "mean": delay - 0.001}} if self.by_link else {},
            "control": {
                "kind": "pi",
                "estimator": "raw",
                "ideal": self.ideal,
                "inputs": "bus.*.v",
                "outputs": "converter.*.vref",
                "reference": (REST[:5] + rise).tolist(),
                "kp": self.kp,
                "ki": self.ki,
                "timing": timing,
            },
        }
        with TemporaryDirectory() as out:
            run = gridloop.run(scenario, target="inline", report=False, out=out)
            truth = run.truth.set_index(run.truth["time"].round(9))
            frames = (PERIOD * np.arange(round(duration / PERIOD))).round(9)
            clipped = run.figure("control.set_points.clipped")
            return truth.loc[frames, STATES].to_numpy(), clipped > 0

    def matrices(self, delay):
        """Return M and N of z[k+1] = M z[k] + N (rise of the reference, load step), about rest."""
        whole = int(delay / PERIOD + 1e-9)
        part = max(delay - whole * PERIOD, 0.0)
        size = 25 + 5 + 5 * (whole + 1)
        x, integral, *past, rise, load = np.split(np.eye(size + 2), [*range(25, size + 1, 5), -1])
        error = rise - x[:5]
        integral = integral + self.ki * PERIOD * error
        sent = [self.kp * error + integral, *past]  # u[k], u[k-1], ...
        x = (
            expm(A * PERIOD) @ x
            + _held(PERIOD - part) @ BY_VREF @ sent[whole]
            + expm(A * (PERIOD - part)) @ _held(part) @ BY_VREF @ sent[whole + 1]
            + _held(PERIOD) @ BY_DEMAND[:, [1]] @ load
        )
        return np.hsplit(np.vstack([x, integral, *sent[:-1]]), [size])

    def calculate(self, delay, frames, rise, step_kw):
        transition, by_input = self.matrices(delay)
        state = np.zeros(len(transition))
        state[25:30] = -self.ki * PERIOD * rise  # since the first step integrates nothing
        states = []
        for frame in range(frames):
            states.append(REST + state[:25])
            state = transition @ state + by_input @ [rise, step_kw * (frame >= LOAD_STEP_FRAME)]
        return np.array(states)

    def mismatch(self, delay, duration=0.6):
        """Return the largest difference between run and calculation, in per unit."""
        states, _ = self.simulate(delay, duration, rise=2.0, step_kw=2.0)
        expected = self.calculate(delay, len(states), rise=2.0, step_kw=2.0)
        return np.abs((states - expected) / BASES).max()

    def critical_delay(self):
        """Return the least delay at which an eigenvalue of M leaves the unit circle."""

        def excess(delay):
            transition, _ = self.matrices(delay)
            if not self.ki:  # the integrals are then constants
                kept = np.r_[:25, 30 : len(transition)]
                transition = transition[np.ix_(kept, kept)]
            return np.abs(np.linalg.eigvals(transition)).max() - 1

        unstable = next(delay for delay in np.arange(0, 1, PERIOD / 2) if excess(delay) > 0)
        return brentq(excess, unstable - PERIOD / 2, unstable, xtol=1e-8)

    def grows(self, delay, duration=3.0):
        """Whether a small disturbance grows in a run, or drives a set-point to its limit."""
        states, clipped = self.simulate(delay, duration, rise=0.1, step_kw=0.0)
        thirds = np.array_split(np.diff(states[:, :5], axis=0), 3)
        first, middle, last = map(np.linalg.norm, thirds)
        return clipped or last > max(middle, first / 100)  # what is smaller may be rounding


def _held(time):
    """Return the integral of exp(A t) from 0 to this time."""
    return np.linalg.solve(A, expm(A * time) - np.eye(len(A)))
