"""The examples in the README and the manual run, and print what the pages say."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import kpi
from kpi.problem.schema import ProblemKeys
from kpi.solvers.settings import Settings
from kpi.verdict.report import METRICS

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.M | re.S)


def text(name):
    return PAGES[name].read_text("utf-8")


@pytest.mark.parametrize("name", [name for name in PAGES if "```python" in text(name)])
def test_the_examples_run(name, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    names = {}
    for language, title, body in BLOCK.findall(text(name)):
        if title:
            Path(title).write_text(body, "utf-8")
        elif language == "python":
            exec(body, names)
        elif language == "sh" and name == "tutorial.md":
            subprocess.run(["sh", "-ec", body], check=True)
        elif language == "text":
            assert set(body.splitlines()) <= set(capfd.readouterr().out.splitlines())
    assert "kpi" in names


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    prose = BLOCK.sub("", text(name))
    for path, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^):]+)\)", prose)):
        target = PAGES[name].parent / path if path else PAGES[name]
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_reference_names_everything_public():
    pages = text("reference.md") + text("logs.md")
    for name in [*kpi.__all__, *METRICS, *Settings.model_fields, *ProblemKeys.model_fields]:
        assert re.search(rf"`(kpi\.)?{name}\b", pages), name
