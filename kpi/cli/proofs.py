"""`kpi prove` and `kpi check`."""

import argparse
from pathlib import Path
from typing import Any

import kpi
from kpi.cli.controller import NOT_VERIFIED
from kpi.errors import InputError


def add_commands(subparsers: Any) -> None:
    prove = subparsers.add_parser(
        "prove",
        help="prove where a controller settles, and its gain",
        description="Prove which starts settle, and in a game the gain. Writes proof.json and "
        f"proof.png. Exits with {NOT_VERIFIED} if it finds a counterexample, proves nothing, or "
        "cannot prove a named start or the game's gamma.",
    )
    prove.add_argument("solution", metavar="solution.json", type=Path)
    prove.add_argument(
        "--out", metavar="proof.json", type=Path, help="by default, beside the solution"
    )
    prove.add_argument(
        "--start",
        metavar="STATE",
        action="append",
        default=[],
        help="a start to prove by name, as in --start=-3,0.5; may be repeated",
    )
    prove.add_argument(
        "--effort", metavar="N", type=float, default=1.0, help="multiplies the bound on the work"
    )
    prove.set_defaults(run=_prove)

    check = subparsers.add_parser(
        "check",
        help="check a proof, with no search",
        description=f"Check a proof, and say what it covers. Exits with {NOT_VERIFIED} if it does "
        "not hold.",
    )
    check.add_argument("proof", metavar="proof.json", type=Path)
    check.set_defaults(run=_check)


def _prove(args: argparse.Namespace) -> int:
    from kpi.solution.files import require_folder

    solution = kpi.Solution.load(args.solution)
    starts = [_state(text, solution.problem.states) for text in args.start]
    out = args.out or args.solution.with_name("proof.json")
    if out.is_dir() or not out.suffix:
        out = out / "proof.json"
    picture = out.with_suffix(".png")
    if args.solution.resolve() in (out.resolve(), picture.resolve()) or picture == out:
        raise InputError(f"--out: {out} would overwrite the solution or the picture. Rename it.")
    require_folder(out.parent)
    proof = kpi.prove(solution, starts, effort=args.effort)
    proof.save(out)
    proof.draw(picture)
    print(f"{proof}\n\nWrote {out} and {picture}")
    rest = [solution.problem.equilibrium[name] for name in solution.problem.states]
    gamma = solution.problem.gamma
    met = proof.covers([rest, *starts]).all() and (proof.gamma or float("inf")) <= gamma
    return 0 if met and proof.counterexample is None else NOT_VERIFIED


def _state(text: str, names: tuple[str, ...]) -> list[float]:
    try:
        state = [*map(float, text.strip("[]() ").replace(",", " ").split())]
    except ValueError:
        state = []
    if len(state) != len(names):
        raise InputError(f"--start {text}: expected a number for each of {', '.join(names)}.")
    return state


def _check(args: argparse.Namespace) -> int:
    from kpi.proof.proof import checked

    proof = checked(args.proof)
    if isinstance(proof, str):
        print(f"{args.proof} does not hold: {proof}.")
        return NOT_VERIFIED
    print(f"{args.proof} holds.\n{proof}")
    return 0
