"""The adjoint equation, solved backwards along recorded paths."""

from typing import Any

import numpy as np

from kpi.numerics.compiled.jit import factor, kernel, solve


@kernel("void(f8[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1])")
def step_back(ends: Any, middles: Any, steps: Any, e: Any) -> None:
    """Fill in e at each point from e at the next, by Hermite and Simpson's rule.

    The rule has order four, and is stable at any step. A step of zero ends a path. A row of
    ``ends`` or ``middles`` holds the gradient of r, the velocity's Jacobian with the inputs held,
    and for each input: its value, its value before limits, the gradient of that, and its gain.
    """
    n = e.shape[1]
    first, each = n + n * n, 2 + 2 * n
    slopes, sources = np.empty((3, n, n)), np.empty((3, n))
    left, pivots, late = np.empty((n, n)), np.empty(n, np.int64), np.empty(n)
    for point in range(len(steps) - 1, -1, -1):
        h = steps[point]
        if h == 0:
            continue
        rows = ends[point], middles[point], ends[point + 1]
        for place in range(3):
            row = rows[place]
            for i in range(n):
                sources[place, i] = row[i]
                for j in range(n):
                    slopes[place, j, i] = row[n + i * n + j]
        # An input can cross from one limit to the other within a step, unseen at the three
        # points. So its feedback counts for the share of the step that it spends between them.
        for at in range(first, ends.shape[1], each):
            moved = abs(rows[1][at] - rows[0][at]) + abs(rows[2][at] - rows[1][at])
            asked = abs(rows[1][at + 1] - rows[0][at + 1]) + abs(rows[2][at + 1] - rows[1][at + 1])
            share = min(1.0, moved / asked) if asked else 1.0 * (rows[0][at] == rows[0][at + 1])
            for place in range(3):
                row = rows[place]
                for j in range(n):
                    for i in range(n):
                        slopes[place, j, i] += share * row[at + 2 + j] * row[at + 2 + n + i]
        for i in range(n):
            late[i] = sources[2, i]
            for j in range(n):
                late[i] += slopes[2, i, j] * e[point + 1, j]
        for i in range(n):
            right = e[point + 1, i] + h / 6 * (sources[0, i] + 4 * sources[1, i] + late[i])
            for j in range(n):
                left[i, j] = (i == j) - h / 6 * (slopes[0, i, j] + 2 * slopes[1, i, j])
            for k in range(n):
                inner = h * slopes[1, i, k]
                right += inner * (e[point + 1, k] / 3 + h / 12 * (late[k] - sources[0, k]))
                for j in range(n):
                    left[i, j] += inner * h / 12 * slopes[0, k, j]
            e[point, i] = right
        factor(left, pivots)
        solve(left, pivots, e[point])
