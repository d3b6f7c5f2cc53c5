"""Compares closed-loop runs of the DC microgrid with an independent discrete-time calculation.

    python -m benchmarks.linear_loop

For each loop it prints the largest difference in any state, and the delay at which the loop goes
unstable. That delay comes once from the eigenvalues, and once from a bisection over whole runs.
"""

import sys
from itertools import product

from tests.controllers.linear_loop import PERIOD, Loop

GAINS = {"P": (1.0, 0.0), "PI": (0.3, 15.0)}
DELAYS = (0.001, 0.00425, PERIOD, 0.01333, 2 * PERIOD)  # s


def measured_critical_delay(loop):
    """Find the least unstable delay within 0.5 %, without any help from the calculation."""
    # It is approached from below, since a longer delay can make the loop stable again.
    stable = 0.005
    while not loop.grows(unstable := 1.5 * stable):
        stable = unstable
    while unstable > 1.005 * stable:
        middle = (stable * unstable) ** 0.5
        if loop.grows(middle):
            unstable = middle
        else:
            stable = middle
    return (stable + unstable) / 2


def main():
    print("| Control | Input | Delay from | Largest difference, pu | Eigenvalues, ms | Runs, ms |")
    print("|---|---|---|---|---|---|")
    passed = True
    for name, ideal, by_link in product(GAINS, (True, False), (False, True)):
        loop = Loop(*GAINS[name], ideal=ideal, by_link=by_link)
        mismatch = max(map(loop.mismatch, DELAYS))
        calculated = loop.critical_delay()
        measured = measured_critical_delay(loop)
        passed &= mismatch < 1e-6 and abs(measured / calculated - 1) < 0.05
        print(
            f"| {name} | {'truth' if ideal else 'estimate'} | {'link' if by_link else 'timing'} "
            f"| {mismatch:.1e} | {1e3 * calculated:.2f} | {1e3 * measured:.2f} |",
            flush=True,
        )
    return passed


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
