"""The `prove` stage: its files and metrics, its cache, and what a counterexample does."""

import json

from studies import GAME, jobs

import kpi
from kpi.stages.prove import Proved
from workflow.scripts.reporting import publishing
from workflow.scripts.running.stages import Entry

CONFIG = """\
figures: false
prove: true
experiments:
  game:
    problem: game.yaml
    method: &method {basis: {degree: 2}, sampling: region}
    evaluation: &quick {starts: 20}
    sweep: {gamma: [0.1, 2]}
  unproved: {problem: game.yaml, method: *method, evaluation: *quick, prove: false}
  sampled: {problem: sampled.yaml, method: *method, evaluation: *quick}
  weak: {problem: weak.yaml, method: {solver: series, basis: {degree: 2}}, evaluation: *quick}
"""
PLAIN = "states: [x]\ncontrols: [u]\ncost: {state: 1, control: 1}\ndynamics: {x: x + u}\n"


def test_runs_are_proved_once_and_logged(study):
    files = {
        "config": CONFIG,
        "game": GAME,
        "sampled": f"{PLAIN}region: [-1, 1]\nsample_time: 0.01\n",
        "weak": f"{PLAIN}region: [-2, 2]\nlimits: [-1, 1]\n",
    }
    for name, text in files.items():
        (study.folder / f"config/{name}.yaml").write_text(text)
    assert jobs(study.snakemake())["prove"] == 4
    rows, runs = study.rows(), study.folder / "results/runs"
    records = {name: json.loads((runs / name / "metrics.json").read_text()) for name in rows}
    assert float(rows["game-gamma=2"]["proved_share"]) == 1
    assert kpi.check(runs / "game-gamma=2/proof.json")
    assert (runs / "game-gamma=2/proof.png").exists()
    assert study.query(
        "SELECT name, value FROM latest_metrics JOIN runs USING (run_uuid) "
        "WHERE key = 'proved_gamma'"
    ) == [("game-gamma=2", 2.0)]
    assert [rows[name]["proved_share"] for name in ("game-gamma=0.1", "unproved", "sampled")] == [
        ""
    ] * 3
    assert "sample_time cannot be proved" in records["sampled"]["proof"]
    assert abs(records["weak"]["findings"][-1]["state"]["x"]) >= 1
    assert records["weak"]["findings"][-1]["check"] == "proof"

    study.edit("config/config.yaml", "starts: 20", "starts: 21")
    assert "prove" not in jobs(study.snakemake("summary"))
    study.snakemake("summary", "--config", "prove=false")
    assert not [*runs.glob("*/proof.*")]


def test_a_counterexample_denies_a_verified_run(tmp_path):
    for findings in [], [{"check": "proof", "state": {"x": 2.0}, "text": "Lost."}]:
        record = {"verified": True, "findings": [], "metrics": {}}
        publishing._add_proof(record, Entry(Proved("", findings=findings), None, {}), tmp_path)
        assert record["verified"] == (not findings) and record["findings"] == findings
