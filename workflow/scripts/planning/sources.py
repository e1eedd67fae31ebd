"""The code that a job runs, found by following its imports."""

import ast
import hashlib
import json
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib import import_module, metadata
from importlib.util import resolve_name
from pathlib import Path

import kpi
from workflow.scripts.planning.plan import digest, file_digest

_FILES = {
    ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for root in (Path(kpi.__file__).parent, Path(__file__).parents[2])
    for path in root.rglob("*.py")
}
# Taken as each file is parsed, for workers to check that they run the code that was planned.
content_digests: dict[str, str | None] = {}


@cache
def code_digest(home: str, function: str) -> str:
    """A hash of the code that a module's function can reach, and of the libraries' versions.

    Imports inside the module's other public functions do not count, so that stages which share a
    file can each depend on their own part of the library.
    """
    own = [
        node
        for node in _parsed(home)[0].body
        if not isinstance(node, ast.FunctionDef) or node.name == function or node.name[0] == "_"
    ]
    reached, waiting = set(), {*_imports(own, home)}
    while waiting:
        reached |= waiting
        waiting = {
            name for module in waiting & _FILES.keys() for name in _parsed(module)[2]
        } - reached
    ours = {module: _parsed(module)[1] for module in {home, *reached} & _FILES.keys()}
    others = {module.partition(".")[0] for module in reached} - _FILES.keys()
    return digest(ours, {name: _version(name) for name in others}, sys.version_info[:2])


@cache
def _parsed(module: str) -> tuple[ast.Module, str, set[str]]:
    """Its syntax tree, a hash that leaves out comments and layout, and its imports."""
    content_digests[module] = file_digest(_FILES[module])
    tree = ast.parse(_FILES[module].read_bytes(), _FILES[module])
    text = json.dumps(tree, default=_fields, check_circular=False)  # quicker than ast.dump
    return tree, hashlib.sha256(text.encode()).hexdigest(), {*_imports(tree.body, module)}


def _fields(node: object) -> object:
    if isinstance(node, ast.AST):
        return [type(node).__name__, *map(node.__getattribute__, node._fields)]
    return [repr(node)]


def _imports(nodes: Iterable[ast.AST], module: str) -> Iterator[str]:
    """Every name that these statements may import, with the packages that hold it."""
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            origin = []
            if isinstance(node, ast.ImportFrom):
                package = module if _FILES[module].stem == "__init__" else module.rpartition(".")[0]
                origin = resolve_name("." * node.level + (node.module or ""), package).split(".")
            for parts in (origin + alias.name.split(".") for alias in node.names):
                yield from (".".join(parts[: count + 1]) for count in range(len(parts)))
        elif isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING"):
            yield from _imports(node.orelse, module)
        elif not isinstance(node, ast.expr):
            yield from _imports(ast.iter_child_nodes(node), module)


@cache
def _version(library: str) -> str | None:
    if library not in sys.stdlib_module_names:
        with suppress(metadata.PackageNotFoundError):
            return metadata.version(library)
        with suppress(ImportError, AttributeError):  # it is installed under another name
            return str(import_module(library).__version__)
    return None
