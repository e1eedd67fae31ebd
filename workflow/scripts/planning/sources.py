"""The code that a job runs, found by following its imports."""

import ast
import hashlib
import sys
from collections.abc import Iterable, Iterator
from functools import cache
from importlib import metadata
from pathlib import Path

import kpi
from workflow.scripts.planning.plan import digest

_PACKAGES = {"kpi": Path(kpi.__file__).parent, "workflow": Path(__file__).parents[2]}
# Taken as each file is parsed, for workers to check that they run the code that was planned.
content_digests: dict[str, str] = {}


@cache
def code_digest(function: str) -> str:
    """A hash of the code that "module:name" can reach, and of the libraries' versions.

    Imports inside the other functions of that one module do not count, so that stages which
    share a file can each depend on their own part of the library.
    """
    home, name = function.split(":")
    own = [
        node
        for node in _tree(home).body
        if not isinstance(node, ast.FunctionDef) or node.name == name or node.name[0] == "_"
    ]
    reached, waiting = set(), list(_imports(own, home))
    while waiting:
        module = waiting.pop()
        if module not in reached:
            reached.add(module)
            waiting += _imported_by(module) if _path(module) else []
    ours = {module: _syntax_digest(module) for module in {home, *reached} if _path(module)}
    others = {module.partition(".")[0] for module in reached} - _PACKAGES.keys()
    return digest(ours, {name: _version(name) for name in others}, sys.version_info[:2])


def content_digest(module: str) -> str | None:
    path = _path(module)
    return hashlib.sha256(path.read_bytes()).hexdigest() if path else None


@cache
def _path(module: str) -> Path | None:
    package, *parts = module.split(".")
    if package not in _PACKAGES:
        return None
    stem = _PACKAGES[package].joinpath(*parts)
    files = [stem / "__init__.py", stem.with_suffix(".py")]
    # On some file systems `kpi.Problem` would otherwise be taken for the package `kpi.problem`.
    named = not parts or (stem.parent.is_dir() and parts[-1] in _stems(stem.parent))
    return next((file for file in files if named and file.is_file()), None)


@cache
def _stems(folder: Path) -> set[str]:
    return {path.stem for path in folder.iterdir()}


@cache
def _tree(module: str) -> ast.Module:
    path = _path(module)
    assert path is not None
    content = path.read_bytes()
    content_digests[module] = hashlib.sha256(content).hexdigest()
    return ast.parse(content, path)


@cache
def _syntax_digest(module: str) -> str:
    """Comments and layout are no part of the syntax tree, so editing them reruns nothing."""
    return hashlib.sha256(ast.dump(_tree(module)).encode()).hexdigest()


@cache
def _imported_by(module: str) -> list[str]:
    return list(_imports(_tree(module).body, module))


def _imports(nodes: Iterable[ast.AST], module: str) -> Iterator[str]:
    """Every name that these statements may import, with the packages that hold it."""
    for node in nodes:
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names = [f"{_origin(node, module)}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING"):
            yield from _imports(node.orelse, module)
        elif not isinstance(node, ast.expr):
            yield from _imports(ast.iter_child_nodes(node), module)
        for name in names:
            parts = name.split(".")
            yield from (".".join(parts[:count]) for count in range(1, len(parts) + 1))


def _origin(node: ast.ImportFrom, module: str) -> str:
    if not node.level:
        return node.module or ""
    path = _path(module)
    inside = module.split(".") + ["__init__"] * (path is not None and path.stem == "__init__")
    return ".".join(filter(None, [*inside[: -node.level], node.module]))


@cache
def _version(library: str) -> str | None:
    try:
        return None if library in sys.stdlib_module_names else metadata.version(library)
    except metadata.PackageNotFoundError:
        return None
