"""The Koopman generator of a linear loop, inverted on the polynomials of one degree.

In the coordinates of the Schur form it is triangular, and its eigenvalues are sums of the loop's.
Eigenvectors would make it diagonal, but a critically damped loop has too few of them.
"""

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.special import factorial

from kpi.numerics.arrays import Array
from kpi.numerics.monomials import level, raised


class LinearGenerator:
    def __init__(self, A: Array) -> None:
        self.n = len(A)
        self.triangle, self.unitary = scipy.linalg.schur(A, output="complex")

    def solve(self, rate: Array, degree: int) -> Array:
        """The coefficients of the polynomial p for which grad(p).Az is ``rate``."""
        terms, power = raised(self.n, degree - 1), level(self.n, degree - 1).exponents + 1
        i, j = np.triu_indices(self.n)
        entries = (power[:, i] * self.triangle[i, j]).ravel()
        matrix = scipy.sparse.csc_array((entries, (terms[:, j].ravel(), terms[:, i].ravel())))
        turned = self._substituted(rate, degree, self.unitary)
        solved = spsolve_triangular(matrix, turned, overwrite_A=True)
        return self._substituted(solved, degree, self.unitary.conj().T).real

    def _substituted(self, coefficients: Array, degree: int, matrix: Array) -> Array:
        """p(matrix @ y), by changing one index of its symmetric tensor at a time."""
        orders = factorial(np.arange(degree + 1))[level(self.n, degree).exponents].prod(axis=1)
        tensor = (coefficients * orders)[None]  # monomials of y by monomials of z
        for done in range(1, degree + 1):
            new = level(self.n, done)
            spread = tensor.take(raised(self.n, degree - done), axis=1)
            changed = (spread.reshape(-1, self.n) @ matrix).reshape(spread.shape)
            tensor = changed[new.parent, :, new.last]
        return tensor[:, 0] / orders
