"""Limited-memory BFGS (Nocedal and Wright, algorithm 7.4), one pass over the frames at a time.

SciPy's takes no preconditioner, works in double precision, and cannot go on after the positions
have moved.
"""

from collections import deque

import numpy as np

from stream4d.analysis.ptychography.iterative.problem import Problem

HISTORY_BYTES, HISTORY = 2**28, (2, 10)
"""The memory for past steps, and the fewest and most that are kept."""
FIRST_LENGTH, SHRINK = 0.5, 0.3
"""Of the preconditioned step: at the start, and after one that made things worse."""


class Descent:
    """Holds the best vector so far and its misfit, `found`."""

    def __init__(self, problem: Problem, vector: np.ndarray) -> None:
        self.problem, self.vector, self.found = problem, vector, problem.measure(vector)
        kept = int(np.clip(HISTORY_BYTES // (2 * vector.nbytes), *HISTORY))
        self._history: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=kept)
        self._length = 1.0

    def measure_again(self) -> None:
        """After the problem's positions have changed."""
        self.found = self.problem.measure(self.vector)

    def step(self) -> None:
        """Try one step, and keep it if it is better."""
        value, gradient = self.problem.objective(self.vector, self.found)
        move = self._direction(gradient) * np.float32(-self._length)
        trial = self.vector + move
        found = self.problem.measure(trial)
        new_value, new_gradient = self.problem.objective(trial, found)
        if not new_value < value:
            self._length *= SHRINK
            return
        change = new_gradient - gradient
        if (curvature := _inner(move, change)) > 0:
            self._history.append((move, change, curvature))
        self.vector, self.found, self._length = trial, found, min(self._length / SHRINK, 1.0)

    def _direction(self, gradient: np.ndarray) -> np.ndarray:
        if not self._history:
            return FIRST_LENGTH * self.problem.precondition(gradient)
        rest, shares = gradient.copy(), []
        for move, change, curvature in reversed(self._history):
            shares.append(_inner(move, rest) / curvature)
            rest -= shares[-1] * change
        _, change, curvature = self._history[-1]
        direction = self.problem.precondition(rest)
        direction *= curvature / _inner(change, self.problem.precondition(change))
        for (move, change, curvature), share in zip(self._history, shares[::-1], strict=True):
            direction += (share - _inner(change, direction) / curvature) * move
        return direction


def _inner(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.sum(first * second, dtype=np.float64))
