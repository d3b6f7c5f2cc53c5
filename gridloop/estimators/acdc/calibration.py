"""Learns the lasting errors of the AC/DC microgrid's model and meters while a filter tracks it.

The whitened rows of `LinearProblem` are z = H x + J(x) t + e, with the errors t of `ErrorSlopes`.
The filter gets z - J t for the learned t. Only the part of z that no state can explain is used to
learn t, so the errors of the filter and of t are independent, and their variances add.

Learning costs more than filtering, so it works on the mean of a block of frames. At the start, and
when the flows have moved, one frame is fitted at once. That fit is provisional: the next block
replaces it, so that an outlier in it is not remembered.

A block can contradict what was learned. If the meters of one or two devices explain that, they are
*held*: the filter does without them until they agree again. If many do, or if the residuals of many
rows stay biased, the errors have changed, and learning starts afresh.
"""

from dataclasses import replace

import numpy as np

from gridloop.core.arrays import Floats, Mask
from gridloop.core.frames import Frame
from gridloop.estimators.acdc.block import BLOCK_FRAMES, Block
from gridloop.estimators.acdc.error_slopes import ErrorSlopes
from gridloop.estimators.acdc.linear_problem import FrameRows, LinearProblem
from gridloop.estimators.acdc.noise import WELL_CHECKED
from gridloop.estimators.acdc.snapshot import CHI_SQUARE_SIGNIFICANCE, Snapshot, SnapshotFit
from gridloop.estimators.numerics.bad_data import chi_square_limit
from gridloop.estimators.numerics.covariance_roots import variances
from gridloop.estimators.numerics.lasting_errors import ErrorPosterior, Evidence
from gridloop.models.acdc.model import AcDcModel

_LINEAR_RANGE = 3e-3  # pu; an error of 1 % does little on a smaller change of a reading or output
_LARGEST_MOVE = 1.0  # sigmas of the noise, by which the errors' effect on a row may change unfitted
_MOST_PASSES = 4  # of the fit of one frame
_TOO_MANY_DEVICES = 3  # so many bad devices at once are less likely than changed errors
_SMOOTHING = 0.1  # the weight of a block in the running means of its residuals
_USUAL_SIZE = 3.0  # sigmas; larger residuals count only this much in those means
_FIRST_DEPENDENCE = 2.0  # a cautious guess; white noise has 1
_ABSURD = 10.0  # times the limit of the residual test
_FAINT = 1e-3  # the weight of a row that hardly counts
_RECOVERED = 10.0  # the logarithm of the likelihood ratio at which a held meter is released


class Calibration:
    """The learned errors, their effect on the rows and the outputs, and the meters that are held.

    `limit` is that of the normalised residual test, and `memory` is in seconds.
    """

    def __init__(
        self, model: AcDcModel, problem: LinearProblem, limit: float, memory: float
    ) -> None:
        self._problem = problem
        self._limit = limit
        self._memory = memory
        self._output_rows = model.output_rows @ problem.spread
        self._errors = ErrorSlopes(model)
        row_count = len(problem.groups)
        count = self._errors.count

        self._learned: ErrorPosterior | None = None  # from whole blocks
        self._learned_at = 0.0  # s
        self._ever_kept = np.zeros(row_count, dtype=bool)  # the rows that a block has accepted
        self.posterior = ErrorPosterior(Evidence.none(count))
        """The posterior in use, which may be a provisional one."""
        self.output_variance: Floats = np.zeros(len(model.outputs))
        """What the errors' uncertainty adds to the variance of each output."""
        self.is_contradicted = False
        """Whether the last block fitted neither the tolerances nor a few bad meters."""
        self.held: dict[int, Floats] = {}
        """The held groups of rows, each with the whitened bias of its rows."""

        self._watched_rows = np.vstack([model.measured_rows @ problem.spread, self._output_rows])
        self._linearised_at: Floats = np.full(len(self._watched_rows), np.inf)
        self.slopes: Floats = np.zeros((row_count, count))
        """J, before weighting."""
        self._output_slopes = np.zeros((len(model.outputs), count))
        self._fitted_slopes = np.zeros((row_count, count))  # of each row at its last fit
        self._mean_residual = np.zeros(row_count)
        self._dependence = _FIRST_DEPENDENCE  # frames that are worth one independent frame

    def linearise(self, state: Floats) -> None:
        """Take the Jacobians at this state from now on, unless it is close to the last one."""
        signals = self._watched_rows @ state
        if np.abs(signals - self._linearised_at).max() < _LINEAR_RANGE:
            return
        self._linearised_at = signals
        slopes = self._errors.at(self._problem.spread @ state)
        inner = slopes.inner_voltages
        by_converter = np.hstack([inner.real, inner.imag, slopes.dc_currents[:, None]])
        self.slopes = np.vstack([slopes.readings, *by_converter])
        self._output_slopes = slopes.outputs

    def corrected(self, rows: FrameRows) -> FrameRows:
        """Return the rows with the values z - J t."""
        effect = rows.weights.apply((self.slopes @ self.posterior.mean)[:, None])
        return replace(rows, values=rows.values - effect[:, 0])

    def output_correction(self) -> Floats:
        """Return what the learned errors of the parameters add to the outputs."""
        return self._output_slopes @ self.posterior.mean

    def without_held(self, rows: FrameRows) -> FrameRows:
        """Return the rows without those of the held meters, unless the state needs them."""
        if not self.held:
            return rows
        kept = rows.used & ~np.isin(self._problem.groups, list(self.held))
        return rows if self._problem.undetermined(kept.tobytes()) else rows.only(kept)

    def gross_errors(self) -> tuple[list[str], list[int]]:
        """Return the parameters and the channels that lie far outside their tolerances."""
        return self._errors.causes(self.posterior.gross)

    def has_moved(self, rows: FrameRows) -> bool:
        """Return whether the errors may act on these rows otherwise than at the last fit."""
        change = self.slopes - self._fitted_slopes
        moves = np.sqrt(np.einsum("ij,ij->i", change, change)) / rows.weights.sigma
        return bool((moves[rows.used] > _LARGEST_MOVE).any())

    def rough_state(self, rows: FrameRows) -> Floats:
        """Return a state to linearise at, from one frame's readings without the absurd ones.

        The converters' equations count only where the readings leave the state open. If their
        losses were taken at a wrong current, they would have that current's sound meter removed,
        and the error would last.
        """
        whole = self._snapshot_of(rows)
        factors = np.where(self._problem.is_reading, 1.0, _FAINT)
        snapshot = Snapshot(
            design=whole.design * factors[:, None],
            slopes=whole.slopes * factors[:, None],
            values=whole.values * factors,
            used=whole.used,
        )
        return self._fit(snapshot, None, leniency=_ABSURD).state

    def fit_frame(self, frame: Frame, state: Floats) -> tuple[Floats, Floats]:
        """Fit the errors provisionally to one frame, by iterating from this state.

        Return the frame's state, and the shift that keeps an earlier state in line with the errors.
        """
        shift = np.zeros(len(state))
        self.linearise(state)
        for _ in range(_MOST_PASSES):
            rows = self._problem.of(frame, state)
            fit = self._fit_or_restart(self._snapshot_of(rows))
            shift += self._adopt(fit, rows.used)
            state = fit.state
            self.linearise(state)
            if not self.has_moved(rows):
                break
        return state, shift

    def fit_block(self, time: float, block: Block) -> Floats:
        """Learn from a block that determines the state, and return the shift of the state."""
        design, slopes, residual = block.means()
        precision = np.sqrt(np.maximum(block.counts / self._dependence, 1.0))  # of the means
        snapshot = Snapshot(
            design=design * precision[:, None],
            slopes=slopes * precision[:, None],
            values=residual * precision,
            used=block.counts > 0,
        )

        forgetting = np.exp(-(time - self._learned_at) / self._memory)
        fit = self._fit_or_restart(snapshot, forgetting)
        if self._stays_biased(fit):
            fit = self._fit(snapshot, None)
        self._update_dependence(fit)
        self._learned = fit.posterior
        self._learned_at = time
        self._ever_kept |= fit.kept
        self.is_contradicted = not fit.is_consistent

        misfit = snapshot.values - snapshot.design @ fit.state
        bias = (misfit - snapshot.slopes @ fit.posterior.mean) / precision
        self.held = {group: bias[self._problem.groups == group] for group in fit.bad_groups}
        return self._adopt(fit, snapshot.used)

    def release(self, rows: FrameRows, state: Floats, root: Floats) -> None:
        """Release the held meters whose residuals in one frame show that their bias is gone.

        `root` is that of the covariance of the state, which was estimated without those meters.
        """
        for group, bias in list(self.held.items()):
            own = self._problem.groups == group
            residual = self.corrected(rows).values[own] - rows.design[own] @ state
            variance = 1 + variances(rows.design[own], root)
            log_ratio = (bias * (bias / 2 - residual) / variance).sum()
            if rows.used[own].all() and log_ratio > _RECOVERED:
                del self.held[group]

    def _snapshot_of(self, rows: FrameRows) -> Snapshot:
        rows = self.without_held(rows)
        return Snapshot(
            design=rows.design,
            slopes=rows.weights.apply(self.slopes) * rows.used[:, None],
            values=rows.values,
            used=rows.used,
        )

    def _fit(
        self,
        snapshot: Snapshot,
        last: ErrorPosterior | None,
        *,
        forgetting: float = 1.0,
        leniency: float = 1.0,
    ) -> SnapshotFit:
        return SnapshotFit(
            snapshot,
            last.evidence * forgetting if last else Evidence.none(self._errors.count),
            groups=self._problem.groups,
            parameter_count=len(self._errors.paths),
            limit=self._limit * leniency,
            last=last,
        )

    def _fit_or_restart(self, snapshot: Snapshot, forgetting: float = 1.0) -> SnapshotFit:
        """Fit with what was learned, or without it if that explains the snapshot much better."""
        fit = self._fit(snapshot, self._learned, forgetting=forgetting)
        has_few_bad = self._problem.device_count(fit.bad_groups) < _TOO_MANY_DEVICES
        is_new = snapshot.used & ~self._ever_kept
        if self._learned is None or (fit.is_consistent and has_few_bad and not is_new.any()):
            return fit
        fresh = self._fit(snapshot, None)
        # Without the new rows, the converters' losses may have been taken at wrong currents.
        is_better = (
            (is_new & fresh.kept).any()
            or len(fresh.bad_groups) < len(fit.bad_groups)
            or not fit.is_consistent
        )
        return fresh if fresh.is_consistent and is_better else fit

    def _stays_biased(self, fit: SnapshotFit) -> bool:
        """Test the running mean of the blocks' residuals, which shows what one block cannot."""
        self._mean_residual += _SMOOTHING * (fit.residual - self._mean_residual)
        squares = self._mean_residual**2 * (2 - _SMOOTHING) / _SMOOTHING
        cost = np.minimum(squares, _USUAL_SIZE**2).sum()
        freedom = int(fit.kept.sum()) - len(fit.state)
        if cost <= chi_square_limit(freedom, CHI_SQUARE_SIGNIFICANCE):
            return False
        self._mean_residual[:] = 0
        return True

    def _update_dependence(self, fit: SnapshotFit) -> None:
        """Noise that is correlated in time makes a block's mean vary more than white noise does."""
        rows = self._problem.is_reading & (fit.residual_variance > WELL_CHECKED)
        if rows.any():
            excess = np.minimum(fit.normalised[rows] ** 2, _USUAL_SIZE**2).mean() - 1
            dependence = self._dependence * (1 + _SMOOTHING * excess)
            self._dependence = float(np.clip(dependence, 1.0, BLOCK_FRAMES))

    def _adopt(self, fit: SnapshotFit, fitted: Mask) -> Floats:
        """Use a fit's posterior from now on, and return the shift of the state."""
        shift = fit.state_slopes @ (self.posterior.mean - fit.posterior.mean)
        self.posterior = fit.posterior
        self.output_variance = fit.lasting_variance(self._output_rows, self._output_slopes)
        self._fitted_slopes[fitted] = self.slopes[fitted]
        return shift
