"""Least squares from a Gram matrix, keeping only the terms that the data supports."""

from dataclasses import dataclass

import numpy as np

from kpi.logs.learning.windows import Moments
from kpi.logs.reading.table import Index
from kpi.numerics.arrays import Array

_NEGLIGIBLE = 1e-10  # a share of a state's squared motion that is the quadrature's own error
_RIDGE = 1e-14


@dataclass(frozen=True)
class Fit:
    coefficients: Array
    left: float  # the sum of squared residuals
    inverse: Array  # of the Gram matrix of the terms in use


class Regression:
    """Of each state's target on the first ``terms`` columns, with a weight for each group."""

    def __init__(self, moments: Moments, terms: int, weights: Array | None = None) -> None:
        weights = np.ones(len(moments.count)) if weights is None else weights
        gram, n = np.tensordot(weights, moments.gram, 1), moments.motion.shape[1]
        self.size = np.sqrt(np.diag(gram)[:terms])
        self.size[self.size == 0] = 1
        self.gram = gram[:terms, :terms] / np.outer(self.size, self.size)
        self.cross = gram[:terms, -n:] / self.size[:, None]
        self.total = np.diag(gram)[-n:]
        self.motion = np.maximum(weights @ moments.motion, 1e-300)
        self.count = float(weights @ moments.count)
        # The risk inflation criterion: of many idle terms, the luckiest gains about this much.
        self.penalty = max(2 * np.log(max(self.cross.size, 1)), 2)

    def solve(self, state: int, used: Index) -> Fit:
        inverse = np.linalg.inv(self.gram[np.ix_(used, used)] + _RIDGE * np.eye(len(used)))
        gram, cross = self.gram[np.ix_(used, used)], self.cross[used, state]
        c = inverse @ cross
        c += inverse @ (cross - gram @ c)
        return Fit(c, max(self.total[state] - 2 * c @ cross + c @ gram @ c, 0.0), inverse)

    def variance(self, state: int, fit: Fit) -> float:
        """How much a term that does nothing lowers the squared residual, on average."""
        return fit.left / max(self.count - len(fit.coefficients), 1) + self.floor(state)

    def floor(self, state: int) -> float:
        return _NEGLIGIBLE * max(self.motion[state], self.total[state])

    def select(
        self, state: int, used: Index, kept: Index | None = None, among: int | None = None
    ) -> Index:
        """Drop the weakest term, or take back the strongest, until neither pays the penalty.

        Those ``kept`` are never dropped, and only the first ``among`` are ever taken.
        """
        for _ in range(4 * len(self.size)):
            fit = self.solve(state, used)
            price = self.penalty * self.variance(state, fit)
            loss = fit.coefficients**2 / np.abs(np.diag(fit.inverse))
            if kept is not None:
                loss[np.isin(used, kept)] = np.inf
            weak = np.argsort(loss)[: np.count_nonzero(loss < price)]
            if len(weak):
                # Among hundreds of terms, one at a time would be slow; any mistake is taken back.
                used = np.delete(used, weak[: 1 + (len(weak) > 40) * len(weak) // 4])
                continue
            others, gain = self.gains(state, used, fit)
            gain[others >= (among or len(self.size))] = 0
            if not len(others) or gain.max() < 1.2 * price:
                break
            used = np.sort(np.append(used, others[gain.argmax()]))
        return used

    def gains(self, state: int, used: Index, fit: Fit) -> tuple[Index, Array]:
        """The terms not in use, and how much each alone would lower the squared residual."""
        others = np.setdiff1d(np.arange(len(self.size)), used)
        mixed = self.gram[np.ix_(others, used)]
        fresh = np.diag(self.gram)[others] - np.sum((mixed @ fit.inverse) * mixed, axis=1)
        pull = self.cross[others, state] - mixed @ fit.coefficients
        return others, np.where(fresh > 1e-9, pull**2 / np.maximum(fresh, 1e-9), 0)

    def coefficients(self, start: Array | None = None) -> Array:
        """(terms, n), in the user's units. The search begins from the terms of ``start``."""
        coefficients = np.zeros_like(self.cross)
        for state in range(coefficients.shape[1]):
            if start is not None:
                used = self.select(state, np.flatnonzero(start[:, state]))
            else:  # a search from either end may stall among terms that stand in for each other
                ends = np.arange(len(self.size)), np.arange(0)
                found = [self.select(state, end) for end in ends]
                used = found[np.argmin([self._score(state, each) for each in found])]
            coefficients[used, state] = self.solve(state, used).coefficients / self.size[used]
        return coefficients

    def _score(self, state: int, used: Index) -> float:
        left = self.solve(state, used).left + self.count * self.floor(state)
        return self.count * np.log(left) + self.penalty * len(used)

    def left(self, coefficients: Array) -> Array:
        """Each state's sum of squared residuals under any coefficients."""
        c = coefficients * self.size[:, None]
        return np.maximum(self.total + np.sum(c * (self.gram @ c - 2 * self.cross), axis=0), 0)
