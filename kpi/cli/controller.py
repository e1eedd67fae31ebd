"""`kpi solve` and `kpi export`: from one problem file to a controller."""

import argparse
import json
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import kpi
from kpi.errors import InputError, at

if TYPE_CHECKING:
    from kpi import Report, Solution

NOT_VERIFIED = 4
_SETTINGS = {
    "solver": "series, grid, optima, trajectories or projection",
    "basis": "such as '{degree: 6}', '{rbf: 200}', '{grid: 60}' or '[x^2, x*v, v^2]'",
    "generator": "exact, difference or logarithm",
    "time_step": "for difference and logarithm",
    "samples": "how many states are drawn",
    "seed": "from which they are drawn",
    "sampling": "region or trajectories",
    "scheme": "nested or simultaneous",
    "initial_control": "'[-2*x]' or '{poles: [-1, -2]}'",
    "tolerance": "at which the iteration stops",
    "max_iterations": "after which it gives up",
}


def add_commands(subparsers: Any) -> None:
    solve = subparsers.add_parser(
        "solve",
        help="solve one problem, and judge the result",
        description="Solve one problem. Prints the controller, the verdict and the cost against "
        "the linear design.",
    )
    solve.add_argument("problem", metavar="PROBLEM.yaml", type=Path)
    solve.add_argument(
        "--out", metavar="DIR", type=Path, help="write solution.json, metrics.json and figures"
    )
    solve.add_argument(
        "--least-gamma", action="store_true", help="search for the least gamma that is verified"
    )
    solve.add_argument("--gamma", metavar="VALUE", help="in place of the file's; inf for no game")
    solve.add_argument(
        "--set",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help="any key that a sweep takes, such as cost.control=0.5; may be repeated",
    )
    method = solve.add_argument_group(
        "method settings", "Each is optional, and written as in YAML."
    )
    for key, purpose in _SETTINGS.items():
        method.add_argument(f"--{key.replace('_', '-')}", metavar="VALUE", help=purpose)
    method.add_argument("--degree", metavar="N", type=int, help="short for --basis '{degree: N}'")
    solve.set_defaults(run=_solve)

    export = subparsers.add_parser(
        "export",
        help="write a controller as C or Python",
        description="Write a solution's controller as C99 (.c, and its header as .h) or as a "
        "NumPy module (.py).",
    )
    export.add_argument("solution", metavar="solution.json", type=Path)
    export.add_argument("target", metavar="controller.c", type=Path)
    export.set_defaults(run=_export)


def _solve(args: argparse.Namespace) -> int:
    from kpi.cli.overrides import override
    from kpi.problem.files.yaml_file import read_yaml
    from kpi.problem.model import Model
    from kpi.problem.problem import problem_of
    from kpi.verdict.settings import EvaluationSettings

    values, keys = _values(args), read_yaml(args.problem)
    with at("--set"):
        keys, settings, evaluation = override(values, keys, {}, {})
        EvaluationSettings.checked(evaluation)
    problem = problem_of(Model(keys, source=args.problem))
    if args.out is not None:  # found out now, and not after a long solve
        from kpi.solution.files import require_folder

        require_folder(args.out)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the notes are printed with the solution
        if args.least_gamma:
            least = kpi.least_gamma(problem, **settings)
            solution = least.solution
            heading = f"Least gamma: {least.gamma:.7g} (lower bound {least.lower_bound:.7g})\n"
        else:
            solution, heading = kpi.solve(problem, **settings), ""
    report = kpi.evaluate(solution, **evaluation)
    if args.out is not None:
        _write(args.out, solution, report, args.problem.stem)
    print(f"{heading}{solution}\n\n{report}")
    if args.out is not None:
        print(f"\nWrote solution.json, metrics.json and the figures to {args.out}")
    return 0 if report.verified else NOT_VERIFIED


def _values(args: argparse.Namespace) -> dict[str, Any]:
    """What the flags set, by dotted key, with a whole before its parts."""
    from kpi.problem.files.yaml_file import parse_yaml

    given = [
        (f"--{key.replace('_', '-')}", key, getattr(args, key)) for key in (*_SETTINGS, "gamma")
    ]
    given.append(("--degree", "basis", None if args.degree is None else f"degree: {args.degree}"))
    for item in args.set:
        key, _, text = (part.strip() for part in item.partition("="))
        if not key or not text:
            raise InputError(f"--set {item}: expected KEY=VALUE, such as cost.control=0.5.")
        given.append((f"--set {key}", key, text))
    values, flags = {}, {"gamma": "--least-gamma"} if args.least_gamma else {}
    for flag, key, text in sorted(given, key=lambda entry: entry[1]):
        if text is not None:
            if key in flags:
                raise InputError(f"{flags[key]} and {flag} both set {key}. Give one of them.")
            with at(flag):
                values[key], flags[key] = parse_yaml(text), flag
    return values


def _write(folder: Path, solution: "Solution", report: "Report", name: str) -> None:
    from kpi.solution.figures import save_figures
    from kpi.solution.files import write_text
    from kpi.verdict.report import answer_in, record_of

    solution.save(folder / "solution.json")
    write_text(folder / "metrics.json", json.dumps(record_of(report), indent=1) + "\n")
    save_figures(answer_in(report), report, folder, name)


def _export(args: argparse.Namespace) -> int:
    from kpi.solution.export import write
    from kpi.solution.solution import answer_of

    solution = kpi.Solution.load(args.solution)
    size = write(answer_of(solution), args.target)
    print(f"Wrote {args.target}" + f", whose tables take {size:,} bytes" * bool(size))
    for note in solution.notes:
        print(f"Note: {note}")
    return 0
