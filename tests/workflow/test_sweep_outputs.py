"""What one sweep leaves: the summary, the runs' folders and the MLflow runs."""

import getpass
import json
import math
import re
from importlib import metadata
from pathlib import Path
from urllib.parse import unquote

import pytest
from studies import ODD_NAME, jobs

import kpi

STAGES = ("sample", "lift", "generator", "cost", "iterate", "evaluate")
METHOD = {"basis": {"degree": 2}, "sampling": "region"}


def logged(study, table: str, run: str) -> dict:
    sql = f"SELECT key, value, name FROM {table} JOIN runs USING (run_uuid)"
    return {key: value for key, value, name in study.query(sql) if name == run}


def test_three_gammas_share_the_first_four_stages(finished):
    done = jobs((finished.folder / "first.txt").read_text("utf-8"))
    # One of each is the run from logs.
    assert [done[stage] for stage in STAGES] == [2, 2, 2, 2, 4, 4]


def test_the_sweep_ends_with_a_table_and_the_way_to_the_ui(finished):
    ending = (finished.folder / "first.txt").read_text("utf-8").split("] all")[-1]
    assert all(name in ending for name in finished.rows())
    assert "gamma_too_small" in ending
    assert "kpi ui" in ending


def test_each_job_is_one_line_that_names_its_run(finished):
    output = (finished.folder / "first.txt").read_text("utf-8")
    lines = [line for line in output.splitlines() if line.startswith("[")]
    assert [line[:7] for line in lines] == [f"[{done:2}/23]" for done in range(1, 24)]
    named = [line[8:].split(maxsplit=1) for line in lines]
    assert ["iterate", "game-gamma=5"] in named
    assert ["lift", "game-gamma=0.1 and 2 more"] in named
    assert not re.search("[0-9a-f]{20}", output.partition("Building DAG")[2])


@pytest.mark.parametrize("gamma", [2, 5, None])
def test_library_and_workflow_agree(finished, gamma):
    run = f"game-gamma={gamma}" if gamma else finished.logged_run()
    problem = kpi.Problem.from_file(
        finished.folder / f"config/{'game' if gamma else 'logged'}.yaml"
    )
    solution = kpi.solve(problem.replace(gamma=gamma), **METHOD)
    saved = kpi.Solution.load(finished.folder / "results/runs" / run / "solution.json")
    assert saved.coefficients == pytest.approx(solution.coefficients, rel=1e-12)
    assert saved.settings == solution.settings
    assert saved.problem.gamma == solution.problem.gamma
    report, row = kpi.evaluate(solution, starts=20), finished.rows()[run]
    assert row["verified"] == str(report.verified)
    read = {name: float(row[name]) for name in report.metrics if row[name]}
    expected = {name: value for name, value in report.metrics.items() if value is not None}
    assert read == pytest.approx(expected, rel=1e-9, abs=1e-12)


def test_each_row_is_an_mlflow_run_with_its_settings_metrics_and_files(finished):
    rows = finished.rows()
    assert [name for name, *_ in finished.tracked()] == sorted(rows)
    run = "game-gamma=2"
    params, metrics = logged(finished, "params", run), logged(finished, "latest_metrics", run)
    solution = finished.solution(run)
    expected = {"gamma": "2", "parameters.k": "2", "basis.degree": "2", "evaluation.starts": "20"}
    assert expected.items() <= params.items()
    assert params["samples"] == str(solution["settings"]["samples"])  # which nobody gave
    for name in ("coefficient_error", "residual", *(f"seconds_{stage}" for stage in STAGES)):
        assert metrics[name] == float(rows[run][name])
    assert {"history/residual", "history/coefficient_error", "coefficient_errors/x²"} < {*metrics}
    steps = finished.query(
        "SELECT step, value FROM metrics JOIN runs USING (run_uuid) "
        f"WHERE name = '{run}' AND key = 'coefficients/x²' ORDER BY step"
    )
    assert steps == [(n + 1, step["coefficients"][0]) for n, step in enumerate(solution["history"])]
    tags = logged(finished, "tags", run)
    assert (tags["kpi.key"], tags["mlflow.user"]) == (rows[run]["key"], getpass.getuser())
    assert tags["mlflow.source.name"] == str(finished.folder / "config/config.yaml")
    assert tags["kpi.version"] == metadata.version("koopman-policy-iteration")
    assert metrics["log10_residual"] == round(math.log10(max(metrics["residual"], 1e-17)), 1)
    ((took,),) = finished.query(f"SELECT end_time - start_time FROM runs WHERE name = '{run}'")
    assert took / 1000 == pytest.approx(sum(metrics[f"seconds_{s}"] for s in STAGES), abs=2e-3)
    ((artifacts,),) = finished.query(f"SELECT artifact_uri FROM runs WHERE name = '{run}'")
    assert json.loads(Path(unquote(artifacts), "solution.json").read_bytes()) == solution


def test_an_unsolvable_run_is_a_row_and_a_failed_mlflow_run(finished):
    run = "game-gamma=0.1"
    row = finished.rows()[run]
    assert (row["status"], row["verified"], row["residual"]) == ("gamma_too_small", "False", "")
    assert "gamma" in row["reason"]
    assert logged(finished, "tags", run)["reason"] == row["reason"]
    statuses = {name: status for name, status, *_ in finished.tracked()}
    assert statuses == dict.fromkeys(finished.rows(), "FINISHED") | {run: "FAILED"}
    folder = finished.folder / "results/runs" / run
    assert [file.name for file in folder.iterdir()] == ["metrics.json"]


def test_a_name_stays_text(finished):
    run = finished.logged_run()
    assert {path.name for path in (finished.folder / "results/runs").iterdir()} == {
        *finished.rows()
    }
    assert finished.rows()[run]["experiment"] == f"'{ODD_NAME}"  # no formula to a spreadsheet
    assert (finished.folder / "results/summary.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    assert logged(finished, "tags", run)["experiment"] == ODD_NAME
