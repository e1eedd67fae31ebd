"""A budget for a solve, and the progress bar that shows it.

Work is counted from the sizes of the operations, never read from a clock, so the same problem and
seed give the same answer on a busy machine. One unit is about a second on one core.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_DELAY = 1  # seconds, so that a quick solve shows no bar


class Work:
    def __init__(self, budget: float) -> None:
        self.budget, self.spent = budget, 0.0
        self._bar: Any = None

    def charge_fit(self, rows: float, terms: int) -> None:
        self.spent += rows * terms * (0.6e-8 + 0.6e-11 * terms)

    def report(self, text: str) -> None:
        if self._bar is not None:
            self._bar.set_description_str(text, refresh=False)
            self._bar.update(min(self.spent, self.budget) - self._bar.n)

    @contextmanager
    def shown(self) -> Iterator[None]:
        if not (sys.stderr and sys.stderr.isatty()):
            yield
            return
        from tqdm import tqdm

        layout = "{bar:20} {elapsed} {desc}"
        with tqdm(
            total=self.budget, bar_format=layout, leave=False, delay=_DELAY, miniters=0
        ) as bar:
            self._bar = bar
            yield
        self._bar = None
