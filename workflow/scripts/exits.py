"""Bad input ends a command with its message alone."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from kpi.errors import InputError


@contextmanager
def plain_errors() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        print(f"kpi: bad input: {error}", file=sys.stderr)
        raise SystemExit(2) from None
