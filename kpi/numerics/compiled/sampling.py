"""The loop of a sampled controller: a step of it, then the plant's motion under the late input."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from kpi.numerics.compiled import machine, marching
from kpi.numerics.compiled.jit import kernel
from kpi.numerics.compiled.machine import run_rows
from kpi.numerics.compiled.marching import march

OUT_OF_TIME, DONE, STOPPED, OUT_OF_ROUNDS = range(4)
_MACHINE = "i8, i8[::1], f8[::1], f8[:, ::1], i8[::1], "


def _after_its_parts(function: Any) -> Any:
    """A cached kernel holds a copy of those that it calls, so their source goes in its name."""
    sources = b"".join(Path(module.__file__ or "").read_bytes() for module in (machine, marching))
    function.__qualname__ += f"_{hashlib.sha256(sources).hexdigest()[:8]}"
    return function


@kernel(
    f"void({_MACHINE * 2}f8[:, ::1], f8[:, ::1], f8[:, :, ::1], i8, i8, f8[::1], i8[::1], "
    "f8, i8, f8, i8, f8[::1], i8, f8[:, :, ::1], f8, f8, i8, f8)"
)
@_after_its_parts
def run_sampled(
    tick: int,
    tick_code: Any,
    tick_numbers: Any,
    tick_file: Any,
    tick_outputs: Any,
    plant: int,
    code: Any,
    numbers: Any,
    file: Any,
    outputs: Any,
    values: Any,
    ledger: Any,
    trace: Any,
    inputs: int,
    readings: int,
    noise: Any,
    offsets: Any,
    sample_time: float,
    whole: int,
    fraction: float,
    samples: int,
    periods: Any,
    driving: int,
    tableau: Any,
    tolerance: float,
    floor: float,
    max_rounds: int,
    longest_step: float,
) -> None:
    """A row is [what moves, the inputs, the readings' noise, whether it is done, anything else].

    ``tick`` takes a row to a row, whose inputs then wait for ``whole`` and ``fraction`` samples.
    ``plant`` is a system as `march` takes it. The ledger receives each row's fate, rounds and
    largest state, and ``trace`` the first columns at as many samples as it has room for.
    """
    active, width, moving = len(values), values.shape[1], (len(outputs) - 1) // max(len(tableau), 1)
    rows, owner = values.copy(), np.empty(active, np.int64)
    waiting = np.zeros((active, whole + 2, inputs))
    rates, steps = np.empty((active, moving + 1)), np.empty((active, 5))
    for k in range(active):
        owner[k] = k
    for sample in range(samples + 1):
        for k in range(active):
            for i in range(readings):
                drawn = (offsets[owner[k]] + sample * readings + i) % len(noise)
                rows[k, moving + inputs + i] = noise[drawn]
        live = rows[:active]
        run_rows(tick, tick_code, tick_numbers, tick_file, tick_outputs, live, live)
        for k in range(active):
            for i in range(inputs):
                waiting[owner[k], sample % (whole + 2), i] = rows[k, moving + i]
            if rows[k, moving + inputs + readings] > 0:
                ledger[owner[k], 0] = DONE
        for part in range(0 if fraction > 0 else 1, 2):
            time = sample_time * (1 - fraction if part else fraction)
            for k in range(active - 1, -1, -1):
                row = owner[k]
                for i in range(inputs):
                    rows[k, moving + i] = waiting[row, (sample + 1 + part) % (whole + 2), i]
                if sample < trace.shape[1] and (part == 0 or fraction == 0):
                    for i in range(trace.shape[2]):
                        trace[row, sample, i] = rows[k, i]
                if ledger[row, 0] != OUT_OF_TIME or sample == samples:
                    active -= 1
                    for i in range(width):
                        values[row, i], rows[k, i] = rows[k, i], rows[active, i]
                    owner[k] = owner[active]
            if not active:
                return
            live = rows[:active]
            for k in range(active):
                steps[k, 0], steps[k, 1] = time, min(time, longest_step)
            run_rows(plant, code, numbers, file, outputs[: moving + 1], live, rates)
            march(
                plant, code, numbers, file, outputs, live, rates, steps,
                periods, driving, tableau, tolerance, floor, max_rounds, False,
            )  # fmt: skip
            for k in range(active):
                row = owner[k]
                ledger[row, 1] += steps[k, 3]
                ledger[row, 2] = max(ledger[row, 2], steps[k, 4])
                if ledger[row, 1] >= max_rounds:
                    ledger[row, 0] = OUT_OF_ROUNDS
                elif steps[k, 2] < time * (1 - 1e-12):
                    ledger[row, 0] = STOPPED
