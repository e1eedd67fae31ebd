"""`kpi init`, `kpi ui` and `kpi clean`, and what a study's own files import."""

import argparse
import json
import os
import shlex
import subprocess
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

from kpi.errors import InputError

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the workflow inside the package, and a checkout has it beside the package.
_ROOT = _PACKAGE / "_bundle" if (_PACKAGE / "_bundle").is_dir() else _PACKAGE.parent
# Every study's own Snakefile imports this name, so it must stay where it is.
SNAKEFILE = str(_ROOT / "Snakefile")
_DISTRIBUTION = "koopman-policy-iteration"


def version() -> str:
    try:
        return metadata.version(_DISTRIBUTION)
    except metadata.PackageNotFoundError:
        return "(not installed)"


def commit() -> str:
    """Of the checkout, or of the git URL that kpi was installed from. A wheel has none."""
    with suppress(OSError, KeyError, metadata.PackageNotFoundError):
        if (_ROOT / ".git").exists():
            command = ["git", "-C", str(_ROOT), "rev-parse", "--verify", "--quiet", "HEAD"]
            return subprocess.run(command, capture_output=True, text=True).stdout.strip()
        origin = metadata.distribution(_DISTRIBUTION).read_text("direct_url.json")
        return str(json.loads(origin or "{}")["vcs_info"]["commit_id"])
    return ""


def config_arguments() -> tuple[list[Path], dict[str, str]]:
    """The --configfile and --config arguments of this process, which is Snakemake."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--configfile", "--configfiles", nargs="*", type=Path, default=[])
    parser.add_argument("--config", "-C", nargs="*", default=[])
    args, _ = parser.parse_known_args()
    return args.configfile, dict(item.partition("=")[::2] for item in args.config)


def check_configfiles() -> None:
    """Every study's default profile calls this, before Snakemake would crash on such a file."""
    for path in config_arguments()[0]:
        try:
            path.read_bytes().decode()
        except (OSError, UnicodeError) as error:
            fault = f"cannot be read ({error.strerror})." if isinstance(error, OSError) else None
            mend = f"Save it so, or use --config file={shlex.quote(str(path))}"
            fault = fault or f"is not UTF-8, which --configfile needs. {mend}"
            print(f"kpi: bad input: {path}: {fault}", file=sys.stderr)
            raise SystemExit(2) from None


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
    ui.set_defaults(run=lambda args: _hand_over("reporting.ui", str(args.port)))

    clean = command("clean", "remove the cache entries that no current run needs")
    clean.set_defaults(run=lambda args: _hand_over("running.cache"))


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
