"""The workflow outside the checkout: both installs, the report, and MLflow in a browser."""

import ast
import math
import re
import shutil
import signal
import sys
import tomllib
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright
from studies import REPOSITORY, Study, free_port, jobs

from kpi.solution.figures import CAPTIONS

RUNS = ["gusts-gamma=2", "gusts-gamma=4"]


def assert_solved_and_tracked(study):
    verdicts = {name: (row["status"], row["verified"]) for name, row in study.rows().items()}
    assert verdicts == dict.fromkeys(RUNS, ("converged", "True"))
    current = "run_uuid NOT IN (SELECT run_uuid FROM tags WHERE key = 'superseded')"
    runs = study.query(f"SELECT name, status FROM runs WHERE {current} ORDER BY name")
    assert runs == [(name, "FINISHED") for name in RUNS]


def test_the_starter_study_runs_from_a_wheel_and_then_has_nothing_to_do(starter):
    assert_solved_and_tracked(starter)
    assert (starter.folder / "results/comparison.png").read_bytes().startswith(b"\x89PNG")
    assert len((starter.folder / "first.txt").read_text("utf-8").splitlines()) <= 80
    assert "Nothing to be done" in starter.snakemake()
    (snakefile,) = starter.folder.parent.glob("env/lib/*/site-packages/kpi/_bundle/Snakefile")
    assert snakefile.read_bytes() == (REPOSITORY / "Snakefile").read_bytes()


def test_the_starter_study_runs_from_a_git_url(install, starter, tmp_path):
    study = install(tmp_path, "git")
    # The same code has the same keys, so the wheel's cache spares it the solves.
    cache, figures = Path("results/cache"), shutil.ignore_patterns("figures")
    shutil.copytree(starter.folder / cache, study.folder / cache, ignore=figures)
    shutil.copytree(starter.folder / "config", study.folder / "config", dirs_exist_ok=True)
    assert "iterate" not in jobs(study.snakemake("--config", "figures=false"))
    assert_solved_and_tracked(study)
    assert not any(study.folder.glob("results/**/*.png"))
    ((commit,),) = study.query("SELECT DISTINCT value FROM tags WHERE key = 'kpi.commit'")
    assert re.fullmatch("[0-9a-f]{40}", commit)


def test_every_imported_library_is_a_declared_dependency():
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    needs = project["dependencies"] + project["optional-dependencies"]["control"]
    names = (re.match(r"[\w-]+", need)[0] for need in needs)
    modules = {"pyyaml": "yaml", "python-flint": "flint"}
    declared = {modules.get(name, name.replace("-", "_")) for name in names}
    imported = set()
    for file in (*REPOSITORY.glob("kpi/**/*.py"), *REPOSITORY.glob("workflow/**/*.py")):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                name = getattr(node, "module", None) or node.names[0].name
                imported.add(name.partition(".")[0])
    assert imported - sys.stdlib_module_names - declared == {"kpi", "workflow"}


def test_init_overwrites_nothing(tmp_path):
    (tmp_path / "Snakefile").write_text("mine")
    assert "Snakefile: already there" in Study(tmp_path).run("kpi.cli", "init", ".", code=2)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"Snakefile": "mine"}


def test_the_report_has_a_caption_for_each_figure(starter, tmp_path):
    starter.snakemake("--report", str(tmp_path / "report.html"))
    report = (tmp_path / "report.html").read_text("utf-8")
    figures = [Path(file).stem for file in starter.folder.glob("results/runs/*/*.png")]
    assert len(figures) >= 3 * len(RUNS)
    for figure in set(figures):
        assert report.count(CAPTIONS[figure][:40]) == len(RUNS)


@pytest.fixture
def page(starter):
    """Chromium, on the link that `kpi ui` prints."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("needs Chromium on the PATH")
    ui = starter.start("kpi.cli", "ui", "--port", str(free_port()))
    try:
        link = ui.stdout.readline().split()[-1]
        assert link.startswith("http://127.0.0.1:")
        with sync_playwright() as driver:
            offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
            browser = driver.chromium.launch(executable_path=chromium, args=[offline])
            page = browser.new_page(viewport={"width": 1700, "height": 900})
            page.set_default_timeout(120_000)
            # MLflow's assistant would have the server look for language models on this machine.
            page.route("**/ajax-api/**/assistant/**", lambda route: route.abort())
            page.goto(link)
            yield page
    finally:
        ui.send_signal(signal.SIGINT)
        assert ui.wait(timeout=120) == 0


def test_a_new_user_sorts_compares_and_opens_a_figure(starter, page):
    rows = starter.rows()
    rising = sorted(rows, key=lambda run: float(rows[run]["coefficient_error"]))
    top = page.locator(".ag-row[row-index='0']").get_by_role("link", name="gusts-gamma")
    top.wait_for()
    # The first screen: whole names, the verdict, the swept setting, and errors as powers of ten.
    expected = {"tags.`verified`": "true", "params.`gamma`": "2"}
    expected["metrics.`log10_residual`"] = f"{math.log10(float(rows[RUNS[0]]['residual'])):.1f}"
    for column, text in expected.items():
        cell = page.locator(f".ag-row[row-index='0'] [col-id='{column}']")
        expect(cell).to_have_text(text.removesuffix(".0"), timeout=120_000)
        expect(cell).to_be_in_viewport(ratio=0.9)
    name = page.locator(".ag-header-cell[col-id='attributes.`Run Name`']")
    assert name.bounding_box()["width"] < 190  # MLflow's own width, so the view's has been taken
    assert top.evaluate("link => link.scrollWidth <= link.clientWidth")
    expect(page.get_by_text("2 matching runs")).to_be_visible()  # and not the superseded two
    for ascending, first in ("false", rising[-1]), ("true", rising[0]):
        page.get_by_role("columnheader", name="coefficient_error").last.click()
        page.wait_for_url(re.compile(f"coefficient_error.*orderByAsc={ascending}"))
        expect(top).to_have_text(first, timeout=120_000)

    page.get_by_role("checkbox", name="Select all runs").check()
    page.get_by_role("button", name="Compare", exact=True).click()
    page.get_by_role("heading", name="Comparing 2 Runs").wait_for()
    # The swept setting is an axis of the plot, unasked.
    page.get_by_role("tabpanel").locator("svg").get_by_text("gamma", exact=True).wait_for()

    page.get_by_role("link", name=re.compile("^[0-9a-f]{32}$")).first.click()
    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text("value.png").click()
    page.wait_for_function("[...document.images].some(image => image.naturalWidth > 900)")
