"""What a long solve is doing: one line rewritten on a terminal, or else a line now and then."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

_DELAY = 1  # seconds on a terminal, so that a quick solve shows nothing
_INTERVAL = 5  # seconds between lines that are kept


@dataclass
class _Display:
    began: float = field(default_factory=time.monotonic)
    shown: float = 0  # seconds after that
    titles: list[str] = field(default_factory=list)


_DISPLAY: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def shown(title: str = "") -> Iterator[None]:
    """A piece of work. One within another shares its clock, and follows its title."""
    display = _DISPLAY.get() or _Display()
    token = _DISPLAY.set(display)
    display.titles.append(title)
    try:
        yield
    finally:
        display.titles.pop()
        _DISPLAY.reset(token)
        if not display.titles and display.shown and sys.stderr.isatty():
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def report(text: str) -> None:
    display = _DISPLAY.get()
    if display is None or sys.stderr is None:
        return
    seconds, terminal = time.monotonic() - display.began, sys.stderr.isatty()
    if seconds >= (_DELAY if terminal else display.shown + _INTERVAL):
        display.shown = seconds
        line = f"kpi, {seconds:.0f} s: " + ": ".join(filter(None, [*display.titles, text]))
        start, end = ("\r\x1b[K", "") if terminal else ("", "\n")
        print(start + line[: 79 if terminal else None], end=end, file=sys.stderr, flush=True)
