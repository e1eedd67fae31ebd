import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

from support import scalar

import kpi
from kpi.proof.proof import checked

PACKAGE = Path(kpi.__file__).parent


def imports():
    """Each module of the library, and every module that it imports anywhere in its text."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        nodes = [*ast.walk(ast.parse(path.read_text("utf-8")))]
        used = {alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names}
        for node in (n for n in nodes if isinstance(n, ast.ImportFrom)):
            for alias in node.names:
                inner = PACKAGE.parent.joinpath(*node.module.split("."), f"{alias.name}.py")
                used.add(f"{node.module}.{alias.name}" if inner.exists() else node.module)
        found[name.removesuffix(".__init__")] = used
    return found


def test_imports_point_one_way():
    graph = imports()
    order = [*graphlib.TopologicalSorter(graph).static_order()]  # which raises on a cycle
    assert (
        order.index("kpi.bases.base")
        < order.index("kpi.stages.iterate")
        < order.index("kpi.pipeline")
    )
    outside = {name.split(".")[0] for used in graph.values() for name in used}
    assert not outside & {"snakemake", "mlflow", "workflow"}


def test_solving_equations_loads_no_optional_weight():
    script = (
        "import sys, kpi; kpi.evaluate(kpi.solve(kpi.Problem(states='x', controls='u', "
        "dynamics={'x': 'u'}, cost={'state': 1, 'control': 1}, region=[-1, 1])));"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "kpi.verdict.checks" in loaded
    assert not {"pandas", "matplotlib", "control"} & set(loaded)


def test_the_manual_names_everything_that_is_public():
    """Whatever a release makes public has to be kept."""
    pages = (PACKAGE.parent / f"docs/{page}.md" for page in ("reference", "logs", "proofs", "rig"))
    quoted = re.findall(r"`([^`\n]+)`", "".join(page.read_text("utf-8") for page in pages))
    solution = kpi.solve(scalar())
    report = kpi.evaluate(solution, starts=20)
    proof = checked(Path(__file__).parent / "fixtures/format_2/proof.json")
    fronts = kpi, solution.problem, solution, solution.controller(), report, proof
    public = {name for front in (*fronts, *report.responses) for name in dir(front)}
    public = {name for name in public if not name.startswith("_")} | {*report.metrics}
    assert not public - {*re.findall(r"\w+", " ".join(quoted))}
