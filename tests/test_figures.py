import numpy as np
import pytest
import yaml
from matplotlib.figure import Figure
from support import linear

import kpi
from benchmarks.reference import PROBLEMS
from kpi.solution.figures import save_figures
from kpi.solution.solution import answer_of


@pytest.fixture
def drawn(monkeypatch):
    figures = []
    monkeypatch.setattr(
        Figure, "savefig", lambda self, path, **_: figures.append(self) or path.touch()
    )
    return figures


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_figures_of_a_failure_show_it(tmp_path, drawn):
    config = yaml.safe_load((PROBLEMS.parent / "config.yaml").read_text("utf-8"))
    method = config["experiments"]["quartic_game"]["method"]
    problem = kpi.Problem.from_file(PROBLEMS / "quartic_game.yaml")
    solution = kpi.solve(problem, generator="difference", **method)
    report = kpi.evaluate(solution)
    files = save_figures(answer_of(solution), report, tmp_path, "$my run$")
    figures = {file.stem: figure for file, figure in zip(files, drawn, strict=True)}
    assert all(f.get_suptitle().startswith("$my run$: NOT verified. V is not") for f in drawn)

    assert 0 < report.metrics["settled_share"] < 1
    assert "does not settle" in figures["responses"].get_suptitle()
    (calm,) = (r for r in report.responses if r.controller == "computed" and not r.adversary)
    assert np.abs(calm.states[-1]).max() > 0.01

    axes = figures["value"].axes[0]
    least = solution.value(axes.lines[-1].get_xydata()[0])
    assert least < 0
    assert least <= solution.value(np.random.default_rng(0).uniform(-1, 1, (300, 2))).min()
    levels = axes.collections[0].levels
    assert levels[0] == pytest.approx(least)
    assert levels[1] < 1e-3 * levels[-1]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_region_shows_the_starts_that_no_input_can_save(tmp_path, drawn):
    problem = linear([[0, 1], [0, 0]], [[0], [1]], limits={"x0": [-1.1, 1.1], "u0": [-1, 1]})
    solution = kpi.solve(problem, solver="series", basis={"degree": 2})
    files = save_figures(answer_of(solution), kpi.evaluate(solution, starts=40), tmp_path, "")
    lines = drawn[files.index(tmp_path / "region.png")].axes[0].lines
    (lost,) = (line for line in lines if "no input" in line.get_label())
    x, v = lost.get_xydata().T
    assert len(x)
    assert (np.abs(x + v * np.abs(v) / 2) > 1.1).all()  # where the hardest braking ends
