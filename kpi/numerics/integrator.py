"""Integration of many starts, each with its own step size and error control."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function

Rows = NDArray[np.intp]


@dataclass(frozen=True)
class Paths:
    """Every accepted point, start by start and in order of time."""

    start: Rows  # the start that each point belongs to
    time: Array
    values: Array  # of the columns that move


@dataclass(frozen=True)
class Flow:
    time: Array  # at which each start ended
    values: Array  # there
    rounds: Array  # steps tried
    reach: Array  # the largest state on the way
    paths: Paths | None
    work: float  # about the seconds that it takes one core, counted and not measured


def integrate(
    system: Function,
    initial: Array,
    horizon: float | Array,
    *,
    states: int,
    tolerance: float,
    max_rounds: int,
    longest_step: float | Array = np.inf,
    floor: float = 1e-12,
    periods: Array | None = None,
    stiff: bool = False,
    clock: bool = False,
    record: bool = False,
) -> Flow:
    """Follow each row of ``initial`` until it stops, reaches its horizon or runs out of rounds.

    ``system`` takes a row, and gives the rates of its first columns and then a number that is
    positive where the row is to stop. Columns that have no rate are the row's own constants.

    The first ``states`` columns are under error control, relative to their own size or to
    ``floor``, and wrap where they have ``periods``. The rate depends on no other column that
    moves, except on the next one if that is a ``clock``.
    """
    from kpi.numerics.compiled.marching import march

    program, values = system.compiled, np.array(initial, dtype=float, order="C")
    first_rates, moving = program.rows(values), len(program.outputs) - 1
    ledger = np.empty((len(values), 5))
    ledger[:, 0], ledger[:, 1] = horizon, longest_step
    options = (
        np.zeros(states) if periods is None else np.array(periods, dtype=float),
        (states + clock) * stiff,
        tolerance * (10 if stiff else 1),  # the implicit method's estimate overstates its error
        floor,
        max_rounds,
        record,
    )

    def work(rows: slice) -> Array:
        with program.loaded() as machine:
            points: Array = march(*machine, values[rows], first_rates[rows], ledger[rows], *options)
        points[:, 0] += rows.start
        return points

    passed, paths = program.share(work, len(values), 3 * program.width), None
    if record:
        count = len(values)
        points = np.vstack([np.c_[np.arange(count), np.zeros(count), initial[:, :moving]], *passed])
        points = points[np.argsort(points[:, 0].astype(np.min_scalar_type(count)), kind="stable")]
        paths = Paths(points[:, 0].astype(int), points[:, 1], points[:, 2:])
    evaluations = 4 + states * (1 + states / 30) if stiff else 6
    spent = ledger[:, 3].sum() * evaluations * (program.work + 3e-9 * moving)
    return Flow(ledger[:, 2], values[:, :moving], ledger[:, 3], ledger[:, 4], paths, spent)
