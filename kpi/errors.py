"""The two ways to fail: input that is wrong, and a problem that cannot be solved."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from enum import StrEnum


class Status(StrEnum):
    CONVERGED = "converged"
    GAMMA_TOO_SMALL = "gamma_too_small"
    NOT_STABILIZABLE = "not_stabilizable"
    NOT_DETECTABLE = "not_detectable"
    INADMISSIBLE_START = "inadmissible_start"
    NOT_CONVERGED = "not_converged"
    INVALID_VALUE = "invalid_value"


class InputError(ValueError):
    """Bad input. The message names the file, the key and the mend."""


class SolveError(RuntimeError):
    """No solution was found. ``status`` says which way it failed, ``reason`` what was seen."""

    def __init__(self, status: Status, reason: str) -> None:
        super().__init__(status, reason)
        self.status = status
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.status}: {self.reason}"


@contextmanager
def at(place: object) -> Iterator[None]:
    """Put a file or key in front of any InputError raised inside. None adds nothing."""
    try:
        yield
    except InputError as error:
        if place is None:
            raise
        raise InputError(f"{place}: {error}") from error.__cause__


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    words = list(known)
    folded = {candidate.casefold(): candidate for candidate in words}
    near = get_close_matches(word.casefold(), folded, n=1)
    if near:
        return f"Did you mean '{folded[near[0]]}'?"
    if not words:
        return "No name can be used here."
    return f"Choose from {', '.join(words[:30])}{', ...' if len(words) > 30 else ''}."
