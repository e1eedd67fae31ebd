"""Integration of many starts, each with its own step size and error control."""

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from kpi.numerics.arrays import Array
from kpi.numerics.function import Function
from kpi.numerics.graph import join, variable
from kpi.numerics.stepping import MANY, THIRD_ORDER, Modes

if TYPE_CHECKING:
    from kpi.numerics.compiled.program import Program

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

    values, moving = np.array(initial, dtype=float, order="C"), system.outputs[0].size - 1
    first_rates = system.compiled.rows(values)
    program, driving, tableau = marching_method(system, values, states, stiff, clock)
    ledger = np.empty((len(values), 5))
    ledger[:, 0], ledger[:, 1] = horizon, longest_step
    options = (
        np.zeros(states) if periods is None else np.array(periods, dtype=float),
        driving,
        tableau,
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
    evaluations = 4 + states * (1 + states / 30) if driving else 6
    spent = ledger[:, 3].sum() * evaluations * (program.work + 3e-9 * moving)
    return Flow(ledger[:, 2], values[:, :moving], ledger[:, 3], ledger[:, 4], paths, spent)


def marching_method(
    system: Function, rows: Array, states: int, stiff: bool, clock: bool
) -> tuple["Program", int, Array]:
    """The program, `driving` and `tableau` with which `march` is to take these rows."""
    tableau = np.array([THIRD_ORDER.point, THIRD_ORDER.carried])
    if stiff and states > MANY and len(rows):
        constants = tuple(rows[0, system.outputs[0].size - 1 :])
        return _with_stage(system, states, constants).compiled, 0, tableau
    return system.compiled, (states + clock) * stiff, tableau[:0]


@lru_cache(maxsize=4)
def _with_stage(system: Function, states: int, constants: tuple[float, ...]) -> Function:
    """The system with a stage of the W-method added, implicit in its linearisation at zero."""
    (row,), (rates,) = system.inputs, system.outputs
    moving, nudge = rates.size - 1, 1e-6
    probes = np.tile(np.r_[np.zeros(moving), constants], (2, states, 1))
    probes[:, :, :states] = nudge * np.array([np.eye(states), -np.eye(states)])
    ahead, behind = np.split(system.compiled.rows(probes.reshape(2 * states, -1))[:, :states], 2)
    modes = Modes.of(np.nan_to_num((ahead - behind).T / (2 * nudge), posinf=0, neginf=0))
    h, carried = variable(1), variable(moving)
    short = THIRD_ORDER.gamma * h
    stage = modes.solve(short * rates[:moving] + carried, short)
    return Function([row, h, carried], join([rates, stage]))
