"""Learns the lasting errors of the branches and the instruments from snapshots of phasors.

The method is that of `numerics.lasting_errors`. The phasors are linear in the voltages, so a
unitary combination of snapshots is a snapshot too, with the same errors and the same noise. A block
of snapshots is therefore condensed to its few principal components, and only those are learned.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import sparse

from gridloop.core.arrays import Complexes, Floats, Mask
from gridloop.estimators.numerics.bad_data import normal_limit
from gridloop.estimators.numerics.lasting_errors import ErrorPosterior, Evidence
from gridloop.estimators.pmu.phasor_errors import PhasorErrors, PhasorJacobian
from gridloop.estimators.pmu.phasor_fit import PhasorFitter, PhasorSolver, Ties
from gridloop.models.grid.model import GridModel

_MOST_COMPONENTS = 4  # of the snapshots that share a solver
_WEAKEST_COMPONENT = 2.0  # times the largest singular value that noise alone would give
_MOST_GROUPS = 12  # of a block; with losses nearly every snapshot needs a solver of its own
_MOST_PASSES = 10
_LINEAR_STEP = 0.15  # after a larger relative change of a parameter, the block is linearised again
_LONGEST_STEP = 0.7  # and no step changes one by more than this
_OUTLIER = 10.0  # sigmas; a larger residual after learning shows bad data in its snapshot
_OUTLIER_RATIO = 2.0  # if it is also this many times that of the block's median snapshot
_LEARNED_SHARE = 0.5  # of a block's snapshots, that a phasor must be in to count as learned


@dataclass(frozen=True)
class Observation:
    """One snapshot, as it is kept until it is learned from."""

    phasors: Complexes
    """The readings, without any correction, shape (m,)."""
    sigma: Floats
    closed: Mask
    used: Mask
    bad: Mask
    """The phasors that were found to be bad. One is still `used` if the fit needs it."""
    ties: Ties | None


@dataclass(frozen=True)
class Knowledge:
    """All that some snapshots say about the errors."""

    evidence: Evidence
    scatter: Complexes
    """sum(v v^H) over the snapshots' voltages, each followed by a 1, shape (n + 1, n + 1)."""

    def __add__(self, other: "Knowledge") -> "Knowledge":
        return Knowledge(self.evidence + other.evidence, self.scatter + other.scatter)

    def faded(self, share: float) -> "Knowledge":
        """Return what is left of it, if only this share is remembered."""
        return Knowledge(self.evidence * share, self.scatter * share)


class Calibration:
    """The posterior of the errors, and a fitter on the network that it corrects."""

    def __init__(
        self, model: GridModel, tolerances: Mapping[str, float], false_alarms: float
    ) -> None:
        self._model = model
        self.errors = PhasorErrors(model, tolerances)
        self._gross_limit = normal_limit(self.errors.count, false_alarms)
        self._jacobian: tuple[bytes, PhasorJacobian] | None = None
        buses = len(model.network.buses)
        self.knowledge = Knowledge(
            evidence=Evidence.none(self.errors.count),
            scatter=np.zeros((buses + 1, buses + 1), dtype=complex),
        )
        self._adopt(ErrorPosterior(self.knowledge.evidence), np.zeros(self.errors.count))
        self.learned: Mask = np.zeros(len(model.bus_of), dtype=bool)
        """The phasors that the last block was learned from."""
        entry_count = len(self.jacobian(model.network.normally_closed).rows)
        self.known_entries: Complexes = np.zeros(entry_count, dtype=complex)
        """The Jacobian's entries over their `directions`, when their phasor was last learned."""

    def corrected(self, phasors: Complexes) -> Complexes:
        """Return the readings without the learned errors of the instruments."""
        return self.errors.corrected(phasors, self.estimate)

    def jacobian(self, closed: Mask) -> PhasorJacobian:
        """Return the Jacobian by the errors, at their learned values."""
        key = closed.tobytes()
        if self._jacobian is None or self._jacobian[0] != key:
            jacobian = PhasorJacobian(self._model, self.errors, self.estimate, closed)
            self._jacobian = key, jacobian
        return self._jacobian[1]

    def learn(self, block: Sequence[Observation], weight: float, remembered: float) -> bool:
        """Learn from a block of snapshots, each of which counts as `weight` independent ones.

        Only the share `remembered` of the earlier knowledge is kept. The result is false if no
        errors were found that fit the block; nothing is changed then.
        """
        before = self.posterior, self.estimate
        block = self._without_faults(block)
        largest_groups = sorted(_grouped(block), key=len)[-_MOST_GROUPS:]
        block = [block[position] for position in sorted(chain(*largest_groups))]
        with suppress(np.linalg.LinAlgError):
            if self._iterate(block, weight, earlier=self.knowledge.faded(remembered)):
                return True
        self._adopt(*before)
        return False

    def try_out(self, observation: Observation) -> None:
        """Improve the errors by one snapshot, which the next `learn` will forget again."""
        with suppress(np.linalg.LinAlgError):
            evidence = self.knowledge.evidence + self._knowledge_of([observation], 1.0).evidence
            trial = ErrorPosterior(evidence, self.posterior.scales, self.posterior.gross)
            if self._relative(trial.mean - self.estimate).max() < _LONGEST_STEP:
                self._adopt(trial, trial.mean)

    def _iterate(self, block: list[Observation], weight: float, earlier: Knowledge) -> bool:
        """Take Gauss-Newton steps without the snapshots with bad data. Return if they converge."""
        for _ in range(_MOST_PASSES):
            start, estimate = self.posterior, self.estimate
            knowledge = earlier + self._knowledge_of(block, weight)
            self._step_towards(
                ErrorPosterior(knowledge.evidence, start.scales, start.gross), estimate
            )
            largest = self._largest_residuals(block)
            if largest.max() > max(_OUTLIER, _OUTLIER_RATIO * float(np.median(largest))):
                del block[largest.argmax()]
                self._adopt(start, estimate)
                continue
            revised = self.posterior.revised(self._gross_limit, self.errors.kinds)
            if revised is not self.posterior:
                self._step_towards(revised, estimate)
            if self._relative(revised.mean - estimate).max() < _LINEAR_STEP:
                self.knowledge = knowledge
                self._note_learned(block)
                return True
        return False

    def _relative(self, step: Floats) -> Floats:
        return np.abs(step) * self.errors.sigma

    def _step_towards(self, posterior: ErrorPosterior, start: Floats) -> None:
        step = posterior.mean - start
        self._adopt(posterior, start + step / np.maximum(self._relative(step) / _LONGEST_STEP, 1.0))

    def _without_faults(self, block: Sequence[Observation]) -> list[Observation]:
        """Leave out of all snapshots each phasor that was bad in several, where the fit allows it.

        A fault is seldom found in its first snapshot, or in every one.
        """
        faulty = np.sum([snapshot.bad for snapshot in block], axis=0) > 1
        cleared = list(block)
        for group in _grouped(block) if faulty.any() else ():
            last = block[group[-1]]
            used = last.used & ~faulty
            if not self._model.dark_buses(last.closed, used):
                for position in group:
                    cleared[position] = replace(block[position], used=used)
        return cleared

    def _note_learned(self, block: Sequence[Observation]) -> None:
        branch_of = self._model.branch_of
        # The currents of an open branch show nothing of its errors.
        informative = [
            snapshot.used & ((branch_of < 0) | snapshot.closed[branch_of]) for snapshot in block
        ]
        self.learned = np.mean(informative, axis=0) >= _LEARNED_SHARE
        ((_, solver),) = self._groups(block[-1:])
        (voltages,), (predicted,), _ = self._fit(block[-1:], solver)
        jacobian = self.jacobian(block[-1].closed)
        entries = jacobian.entries(voltages, predicted) / jacobian.directions(voltages)
        self.known_entries = np.where(self.learned[jacobian.rows], entries, self.known_entries)

    def _adopt(self, posterior: ErrorPosterior, estimate: Floats) -> None:
        self.posterior = posterior
        self.estimate = estimate
        """The errors by which the network and the readings are corrected."""
        network = self.errors.parameters.corrected(estimate[: self.errors.first_instrument])
        self.fitter = PhasorFitter(self._model, network)
        self._jacobian = None

    def _groups(self, block: Sequence[Observation]) -> list[tuple[list[int], PhasorSolver]]:
        """Return the positions of the snapshots that can share a solver, each with that solver."""
        groups = []
        for group in _grouped(block):
            last = block[group[-1]]
            solver = self.fitter.solver(last.sigma, last.closed, last.used, last.ties)
            assert isinstance(solver, PhasorSolver)  # the snapshot has been fitted before
            groups.append((group, solver))
        return groups

    def _fit(
        self, snapshots: Sequence[Observation], solver: PhasorSolver
    ) -> tuple[Complexes, Complexes, Complexes]:
        """Return the voltages, the fitted phasors and the residuals, each by snapshot."""
        readings = np.where(solver.used, [snapshot.phasors for snapshot in snapshots], 0.0)
        phasors = self.corrected(readings)
        voltages = phasors[:, solver.used] @ solver.gain.T
        predicted = voltages @ solver.matrix.T
        return voltages, predicted, (phasors - predicted) * solver.used

    def _largest_residuals(self, block: Sequence[Observation]) -> Floats:
        largest = np.zeros(len(block))
        for group, solver in self._groups(block):
            _, _, residuals = self._fit([block[position] for position in group], solver)
            largest[group] = np.abs(residuals * solver.normalising_factors).max(axis=1)
        return largest

    def _knowledge_of(self, block: Sequence[Observation], weight: float) -> Knowledge:
        """Return a block's evidence.

        With Q as an orthonormal basis of the whitened C, each component adds

            A = Re(J^H J - (Q^H J)^H Q^H J)        J' r = Re(J^H r)
        """
        count = self.errors.count
        direct = sparse.csr_array((count, count))
        information = np.zeros((count, count))
        gradient = np.zeros(count)
        scatter = np.zeros_like(self.knowledge.scatter)
        for group, solver in self._groups(block):
            closed = block[group[0]].closed
            jacobian = self.jacobian(closed)
            voltages, predicted, residuals = self._fit([block[index] for index in group], solver)
            whitening = np.sqrt(weight) * solver.used / solver.sigma
            mixing = _principal_components(predicted * solver.used / solver.sigma, len(solver.gain))
            all_entries = mixing @ jacobian.entries(voltages, predicted) * whitening[jacobian.rows]
            projections = []
            for entries, residual in zip(all_entries, mixing @ residuals * whitening, strict=True):
                transposed = jacobian.transposed(entries)
                direct += (transposed.conj() @ transposed.T).real
                gradient += (transposed @ residual.conj()).real
                projections.append((transposed @ solver.basis.conj()).view(float))
            stacked = np.hstack(projections)
            information -= stacked @ stacked.T

            components = mixing @ np.column_stack([voltages, np.ones(len(group))])
            scatter += weight * components.T @ components.conj()
        local = sparse.coo_array(direct)
        information[local.row, local.col] += local.data
        evidence = Evidence.at(self.estimate, information, gradient)
        return Knowledge(evidence=evidence, scatter=scatter)


def _grouped(block: Sequence[Observation]) -> list[list[int]]:
    """Return the positions of the snapshots, grouped by their topology and their used phasors."""
    positions: dict[bytes, list[int]] = {}
    for position, snapshot in enumerate(block):
        key = snapshot.closed.tobytes() + snapshot.used.tobytes()
        positions.setdefault(key, []).append(position)
    return list(positions.values())


def _principal_components(whitened: Complexes, buses: int) -> Complexes:
    """Return the orthonormal rows that mix fitted snapshots, shape (k, m), into their components.

    A component that is no stronger than the noise of the fits would only feign a change of flows.
    """
    squares, vectors = np.linalg.eigh(whitened @ whitened.conj().T)
    noise = np.sqrt(2) * (np.sqrt(len(whitened)) + np.sqrt(buses))
    strong = np.count_nonzero(squares > (_WEAKEST_COMPONENT * noise) ** 2)
    mixing: Complexes = vectors[:, -np.clip(strong, 1, _MOST_COMPONENTS) :].conj().T
    return mixing
