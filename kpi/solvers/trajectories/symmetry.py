"""An even problem has an even V, so a fit that keeps V even has fewer unknowns and less noise."""

import numpy as np

from kpi.bases.base import DenseBasis
from kpi.bases.polynomial import Polynomials
from kpi.bases.radial import Radial
from kpi.numerics.arrays import Array, rms
from kpi.numerics.game import Game


def is_even(game: Game, z: Array, slope: Array) -> bool:
    """Whether the Isaacs equation at these states and slopes is the same at their negatives."""
    here, mirrored = game.isaacs(z, slope), game.isaacs(-z, -slope)
    return bool(rms(here - mirrored) <= 1e-10 * rms(here))


class Unknowns:
    """What a fit may change: every coefficient, or if ``even`` only what keeps V even.

    Odd monomials then stay as they are, and each pair of mirrored centres moves as one.
    """

    def __init__(self, basis: DenseBasis, even: bool) -> None:
        self._free, self._twins = np.ones(basis.size, dtype=bool), np.arange(0)
        polynomials = basis.polynomials if isinstance(basis, Radial) else basis
        if even and isinstance(polynomials, Polynomials):
            self._free[: polynomials.size] = [len(term) % 2 == 0 for term in polynomials.factors]
            self._twins = np.arange(polynomials.size + 1, basis.size, 2)
            self._free[self._twins] = False
        self._shared = np.cumsum(self._free)[self._twins] - 1  # the unknown that each twin follows
        self.size = int(self._free.sum())

    def gather(self, matrix: Array) -> Array:
        """From a column for each term to a row for each unknown."""
        rows = matrix.T[self._free]
        rows[self._shared] += matrix.T[self._twins]
        return rows

    def scatter(self, values: Array) -> Array:
        """From a value for each unknown to one for each term."""
        terms = np.zeros(len(self._free))
        terms[self._free], terms[self._twins] = values, values[self._shared]
        return terms
