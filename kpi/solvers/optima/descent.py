"""SOAP (Vyas and others, 2024): Adam's steps, in the axes of a matrix's own gradients."""

import numpy as np

from kpi.numerics.arrays import Array

_MOMENTUM, _MEMORY = 0.95, 0.99
_TURN_EVERY = 20


class Descent:
    def __init__(self, matrix: Array) -> None:
        self.matrix, self._steps = matrix, 0
        self._mean, self._square = np.zeros((2, *matrix.shape), matrix.dtype)
        self._moments = [np.zeros((size, size), matrix.dtype) for size in matrix.shape]
        self._axes = [np.eye(size, dtype=matrix.dtype) for size in matrix.shape]

    def step(self, slope: Array, rate: float) -> None:
        """Change the matrix in place."""
        if not np.isfinite(slope.sum()):
            return
        self._steps += 1
        left, right = self._axes
        self._mean += (1 - _MOMENTUM) * (slope - self._mean)
        self._square += (1 - _MEMORY) * (np.square(left.T @ slope @ right) - self._square)
        rate *= (1 - _MEMORY**self._steps) ** 0.5 / (1 - _MOMENTUM**self._steps)
        move = left.T @ self._mean @ right / (np.sqrt(self._square) + 1e-12)
        self.matrix -= rate * (left @ np.clip(move, -1, 1) @ right.T)
        for side, (moment, part) in enumerate(zip(self._moments, (slope, slope.T), strict=True)):
            moment += (1 - _MEMORY) * (part @ part.T - moment)
            if self._steps % _TURN_EVERY == 5:  # one step of orthogonal iteration
                turned = moment @ self._axes[side]
                order = np.argsort(-np.einsum("ij,ij->j", self._axes[side], turned))
                self._square = self._square.take(order, axis=side)
                self._axes[side] = np.linalg.qr(turned[:, order])[0]
