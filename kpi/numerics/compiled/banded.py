"""The normal equations of a sparse fit whose rows all have one pattern."""

from typing import Any

import numpy as np

from kpi.numerics.compiled.jit import kernel


@kernel("void(float64[:, ::1], int64[::1], int64[::1], float64[::1], float64[:, ::1])")
def add_squares(rows: Any, firsts: Any, offsets: Any, weights: Any, band: Any) -> None:
    """Entry k of a row is in column first + offsets[k]. Entry (i + d, i) goes to band[i, d].

    It is quickest when rows with the same first column stand together.
    """
    size = len(offsets)
    block = np.zeros((size, size))
    for r in range(len(rows)):
        for j in range(size):
            factor = weights[r] * rows[r, j]
            for k in range(size):
                block[j, k] += factor * rows[r, k]
        if r + 1 == len(rows) or firsts[r + 1] != firsts[r]:
            for j in range(size):
                for k in range(j, size):
                    band[firsts[r] + offsets[j], offsets[k] - offsets[j]] += block[j, k]
                    block[j, k] = block[k, j] = 0
