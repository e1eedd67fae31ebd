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
    "basis": "'{degree: 6}', '{rbf: 200}' or '[x^2, x*v, v^2]'",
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
        description="Write a solution's controller as C99 (.c) or as a NumPy module (.py).",
    )
    export.add_argument("solution", metavar="solution.json", type=Path)
    export.add_argument("target", metavar="controller.c", type=Path)
    export.set_defaults(run=_export)


def _solve(args: argparse.Namespace) -> int:
    settings = _settings(args)
    problem = kpi.Problem.from_file(args.problem)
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
    report = kpi.evaluate(solution)
    if args.out is not None:
        _write(args.out, solution, report)
    print(f"{heading}{solution}\n\n{report}")
    if args.out is not None:
        print(f"\nWrote solution.json, metrics.json and the figures to {args.out}")
    return 0 if report.verified else NOT_VERIFIED


def _settings(args: argparse.Namespace) -> dict[str, Any]:
    from kpi.problem.yaml_file import parse_yaml

    settings = {}
    for key in _SETTINGS:
        if getattr(args, key) is not None:
            with at(f"--{key.replace('_', '-')}"):
                settings[key] = parse_yaml(getattr(args, key))
    if args.degree is not None:
        if "basis" in settings:
            raise InputError("--degree and --basis both set the basis. Give one of them.")
        settings["basis"] = {"degree": args.degree}
    return settings


def _write(folder: Path, solution: "Solution", report: "Report") -> None:
    from kpi.solution.figures import save_figures
    from kpi.solution.files import write_text
    from kpi.verdict.report import answer_in, record_of

    solution.save(folder / "solution.json")
    write_text(folder / "metrics.json", json.dumps(record_of(report), indent=1) + "\n")
    save_figures(answer_in(report), report, folder)


def _export(args: argparse.Namespace) -> int:
    from kpi.solution.export import write
    from kpi.solution.solution import answer_of

    solution = kpi.Solution.load(args.solution)
    size = write(answer_of(solution), args.target)
    print(f"Wrote {args.target}, whose tables take {size:,} bytes")
    for note in solution.notes:
        print(f"Note: {note}")
    return 0
