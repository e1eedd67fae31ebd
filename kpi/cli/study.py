"""`kpi init`, `kpi ui` and `kpi clean`: the commands for a folder of sweeps."""

import argparse
import os
import shlex
import sys
from pathlib import Path
from typing import Any, NoReturn

from kpi.errors import InputError

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the workflow inside the package, and a checkout has it beside the package.
_ROOT = _PACKAGE / "_bundle" if (_PACKAGE / "_bundle").is_dir() else _PACKAGE.parent
# Every study's own Snakefile imports this name, so it must stay where it is.
SNAKEFILE = str(_ROOT / "Snakefile")


def add_commands(subparsers: Any) -> None:
    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        sentence = f"{purpose[0].upper()}{purpose[1:]}."
        parser: argparse.ArgumentParser = subparsers.add_parser(
            name, help=purpose, description=sentence
        )
        return parser

    init = command("init", "start a study: a folder in which snakemake runs sweeps")
    init.add_argument("folder", metavar="DIR", type=Path, help="no file in it is overwritten")
    init.set_defaults(run=_init)

    ui = command("ui", "compare the runs of this folder in MLflow's interface")
    ui.add_argument("--port", type=int, default=0, help="default: 5000, or else any free one")
    ui.set_defaults(run=lambda args: _hand_over("ui", str(args.port)))

    clean = command("clean", "remove the cache entries that no current run needs")
    clean.set_defaults(run=lambda args: _hand_over("clean"))


def _init(args: argparse.Namespace) -> int:
    starter = _ROOT / "workflow" / "starter"
    files = {
        args.folder / source.relative_to(base): source
        for base, part in ((starter, starter), (_ROOT, _ROOT / "profiles"))
        for source in sorted(part.rglob("*"))
        if source.is_file()
    }
    if taken := [str(target) for target in files if os.path.lexists(target)]:
        raise InputError(
            f"{', '.join(taken)}: already there, so nothing was written. Choose another folder."
        )
    try:
        for target, source in files.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            with target.open("xb") as file:
                file.write(source.read_bytes())
    except OSError as error:
        raise InputError(
            f"{error.filename}: cannot be written ({error.strerror}). Check the path."
        ) from None
    print(f"Wrote a starter study. Read {args.folder / 'config' / 'config.yaml'}, and run it:")
    print(f"  cd {shlex.quote(str(args.folder))} && snakemake --cores 8")
    return 0


def _hand_over(script: str, *arguments: str) -> NoReturn:
    """Become one of the workflow's scripts, which the library does not import."""
    search = os.pathsep.join(filter(None, [str(_ROOT), os.environ.get("PYTHONPATH")]))
    command = [sys.executable, "-P", "-m", f"workflow.scripts.{script}", *arguments]
    os.execve(sys.executable, command, os.environ | {"PYTHONPATH": search})
