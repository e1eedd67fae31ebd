"""The `kpi` command. Nothing heavy is imported until a command runs, so `--help` is instant."""

import argparse
import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from kpi.cli import controller, proofs, study
from kpi.errors import InputError, SolveError

BAD_INPUT, NO_SOLUTION, INTERRUPTED = 2, 3, 130


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="kpi",
        description="Nonlinear optimal and H-infinity feedback by Koopman-based policy iteration.",
        epilog=f"Exit codes: 0 done, {BAD_INPUT} bad input, {NO_SOLUTION} no solution, "
        f"{controller.NOT_VERIFIED} a solution that is not verified, or a proof that falls short.",
    )
    parser.add_argument("--version", action="version", version=f"kpi {study.version()}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    controller.add_commands(commands)
    proofs.add_commands(commands)
    study.add_commands(commands)
    args = parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a Greek name must not crash a plain terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return int(args.run(args))
    except InputError as error:
        return _refuse(error)
    except SolveError as error:
        print(f"kpi: no solution: {error}", file=sys.stderr)
        return NO_SOLUTION
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # as from `kpi solve ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


@contextmanager
def plain_errors() -> Iterator[None]:
    """For the workflow: bad input ends the process with its message alone."""
    try:
        yield
    except InputError as error:
        raise SystemExit(_refuse(error)) from None


def _refuse(error: InputError) -> int:
    print(f"kpi: bad input: {error}", file=sys.stderr)
    return BAD_INPUT
