"""A linear map whose matrix depends on uncertain parameters, expanded to first order in them."""

import numpy as np

from gridloop.core.arrays import Floats


class BilinearMap:
    """A map of a state (s, t), which is linear in s and in the errors t separately.

        y = (M + sum over k of (t_k - t0_k) M_k) s

    `matrix` is M, shape (rows, size of s). `slopes` holds M_k for the first errors, and `origin`
    their t0. The map does not depend on any further errors.
    """

    def __init__(self, matrix: Floats, slopes: Floats, origin: Floats) -> None:
        self.matrix = matrix
        self.slopes = slopes
        self._origin = origin
        self._size = matrix.shape[1]
        self._by_error = slopes.reshape(len(slopes), matrix.size)
        self._by_row = slopes.reshape(-1, self._size)

    def at(self, state: Floats) -> tuple[Floats, Floats]:
        """Return y, and its Jacobian by the augmented state."""
        if len(state) == self._size:
            return self.matrix.dot(state), self.matrix
        matrix = self._matrix_at(state)
        start = state[: self._size]
        by_errors = self._by_row.dot(start).reshape(-1, len(matrix))
        return matrix.dot(start), _jacobian(matrix, by_errors, len(state))

    def repeated(self, state: Floats, count: int) -> tuple[Floats, Floats]:
        """Return the same for a square map that is applied `count` times, by the chain rule."""
        matrix = self._matrix_at(state)
        moved = state[: self._size]
        by_errors = np.zeros((len(self._origin), self._size))
        power = np.linalg.matrix_power(matrix, count)
        for _ in range(count if len(by_errors) else 0):
            by_errors = by_errors.dot(matrix.T) + self._by_row.dot(moved).reshape(by_errors.shape)
            moved = matrix.dot(moved)
        return power.dot(state[: self._size]), _jacobian(power, by_errors, len(state))

    def _matrix_at(self, state: Floats) -> Floats:
        errors = state[self._size : self._size + len(self._origin)]
        change: Floats = (errors - self._origin).dot(self._by_error)
        return self.matrix + change.reshape(self.matrix.shape)


def _jacobian(matrix: Floats, by_errors: Floats, columns: int) -> Floats:
    """Return [M, by_errors', 0] with this many columns."""
    size = matrix.shape[1]
    jacobian = np.zeros((len(matrix), columns))
    jacobian[:, :size] = matrix
    jacobian[:, size : size + len(by_errors)] = by_errors.T
    return jacobian
