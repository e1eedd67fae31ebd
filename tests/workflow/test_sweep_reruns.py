"""What the real workflow runs again after each kind of edit, and that nothing is stale."""

import math
import shutil

import pytest
from studies import CONFIG, GAME, jobs, simulated_log


def test_rewriting_touching_and_deleting_snakemakes_records_rerun_nothing(study):
    study.edit("config/game.yaml", "{state: 1, control: 1}", "{control: 1.0, state: 1e0}")
    study.edit("kpi/stages/cost.py", "import", "import ")
    study.edit("kpi/stages/sample.py", "\nimport numpy", "\n# A comment.\nimport numpy")
    config = CONFIG.replace("figures: false\n", "") + "# A comment: é\nfigures: false\n"
    (study.folder / "config/saved.yaml").write_text(config.replace("2, 5]", "2, 5.0]"), "utf-16")
    arguments = "summary", "--config", "file=config/saved.yaml"
    assert "Nothing to be done" in study.snakemake(*arguments)
    shutil.rmtree(study.folder / ".snakemake")
    for path in sorted(study.folder.rglob("*"), reverse=True):  # inputs end up the newest
        path.touch()
    assert "Nothing to be done" in study.snakemake(*arguments)


def test_a_fourth_gamma_adds_one_solve_unless_the_equations_use_gamma(study):
    other = CONFIG.replace("2, 5]", "2, 5, 8]")
    other += "  scaled: {problem: scaled.yaml, method: *method, evaluation: *quick,"
    other += " sweep: {gamma: [3, 4]}}\n"
    (study.folder / "config/other.yaml").write_text(other, encoding="utf-8")
    (study.folder / "config/scaled.yaml").write_text(GAME.replace("k*u", "k*u/gamma"))
    done = jobs(study.snakemake("summary", "--configfile", "config/other.yaml"))
    assert done == {"generator": 2, "iterate": 3, "evaluate": 3, "publish": 3, "summary": 1}
    assert len(study.rows()) == 7


def test_a_new_cost_reruns_from_cost_and_changing_back_restores_the_results(study):
    before, solution = study.rows(), study.solution("game-gamma=2")
    notes = study.folder / "results/runs/game-gamma=2/notes.txt"
    notes.write_text("mine")
    study.edit("config/game.yaml", "state: 1", "state: 3")
    done = jobs(study.snakemake("summary"))
    assert done == {"cost": 1, "iterate": 3, "evaluate": 3, "publish": 3, "summary": 1}
    p = study.solution("game-gamma=2")["coefficients"]["x^2"]
    assert -2 * p - (4 - 1 / 4) * p**2 + 3 == pytest.approx(0, abs=1e-9)  # Riccati's equation

    (study.folder / "config/game.yaml").write_text(GAME)
    shutil.rmtree(study.folder / ".snakemake")
    assert jobs(study.snakemake("summary")) == {"publish": 3, "summary": 1}
    assert (study.rows(), study.solution("game-gamma=2")) == (before, solution)

    cache = study.folder / "results/cache"
    assert "Removed 7 cache entries" in study.run("kpi.cli", "clean")
    kept = {rule: len([*(cache / rule).iterdir()]) for rule in ("cost", "iterate", "evaluate")}
    assert kept == {"cost": 2, "iterate": 4, "evaluate": 4}
    assert (study.rows(), len(study.tracked()), notes.read_text()) == (before, 4, "mine")


def test_an_edited_log_reruns_its_run_and_an_exact_value_only_the_evaluation(study):
    (study.folder / "config/log.csv").write_text(simulated_log(-2))
    study.edit("config/game.yaml", "region:", "exact_value: x^2\nregion:")
    done = jobs(study.snakemake("summary"))
    from_logs = dict.fromkeys(("sample", "lift", "generator", "cost", "iterate"), 1)
    assert done == from_logs | {"evaluate": 4, "publish": 4, "summary": 1}
    p = study.solution(study.logged_run())["coefficients"]["x^2"]
    assert p == pytest.approx(math.sqrt(5) - 2, rel=1e-2)
    # The cached solution was made for a problem that had no exact_value.
    solution, row = study.solution("game-gamma=2"), study.rows()["game-gamma=2"]
    assert solution["problem"]["exact_value"] == "x^2"
    assert float(row["coefficient_error"]) == pytest.approx(1 - solution["coefficients"]["x^2"])


def test_an_edited_module_reruns_the_stages_that_import_it(study):
    # `evaluate` reaches the report only through other modules.
    study.edit("kpi/verdict/report.py", '"format": FORMAT,', '"format": FORMAT, "edited": 1,')
    assert jobs(study.snakemake("summary")) == {"evaluate": 4, "publish": 4, "summary": 1}
    assert '"edited"' in (study.folder / "results/runs/game-gamma=2/metrics.json").read_text()
