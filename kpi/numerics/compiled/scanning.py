"""A program run along sequences, with each step's first outputs as the next step's first inputs."""

from typing import Any

import numpy as np

from kpi.numerics.arrays import Array
from kpi.numerics.compiled.jit import jump, kernel
from kpi.numerics.compiled.program import Program


def scan(program: Program, first: Array, given: Array, backwards: bool = False) -> Array:
    """All the outputs, (rows, steps, outputs), from what is carried in and each step's inputs."""
    first, given = (np.require(array, float, ["C", "W"]) for array in (first, given))
    results = np.empty((*given.shape[:2], len(program.outputs)))

    def work(rows: slice) -> None:
        with program.loaded() as machine:
            _scan(*machine, first[rows], given[rows], results[rows], backwards)

    program.share(work, len(first), 2 * program.width)
    return results


@kernel(
    "void(i8, i8[::1], f8[::1], f8[:, ::1], i8[::1], f8[:, ::1], f8[:, :, ::1], f8[:, :, ::1], b1)"
)
def _scan(
    address: int,
    code: Any,
    numbers: Any,
    file: Any,
    outputs: Any,
    first: Any,
    given: Any,
    results: Any,
    backwards: bool,
) -> None:
    width, carried, steps = file.shape[1], first.shape[1], given.shape[1]
    for top in range(0, len(first), width):
        active, before = min(width, len(first) - top), 0
        for count in range(steps):
            k = steps - 1 - count if backwards else count
            for lane in range(active):
                row = top + lane
                for i in range(carried):
                    file[i, lane] = results[row, before, i] if count else first[row, i]
                for i in range(given.shape[2]):
                    file[carried + i, lane] = given[row, k, i]
            jump(address, code.ctypes.data, numbers.ctypes.data, file.ctypes.data, width, active)
            for lane in range(active):
                for i in range(len(outputs)):
                    results[top + lane, k, i] = file[outputs[i], lane]
            before = k
