"""The workflow as Snakemake's users expect it: targets, rules of their own, and its flags."""

import os
import re
import shutil
import signal
import sqlite3
from contextlib import closing

import pytest
from studies import CONFIG, REPOSITORY, drained, jobs, wait_for

RUN = "game-gamma=2"
CONTROLLER = f"controllers/{RUN}.py"
SLOW_RULE = """
onstart:
    print("my handler")

rule slow:
    output: "slow.txt"
    params: word=config["word"]
    run:
        import time
        with open(output[0], "w") as file:
            print("half", os.getpid(), file=file, flush=True)
            while os.path.exists("hold"):
                time.sleep(0.05)
            print(params.word, file=file)
"""


def add_the_manuals_rule(study):
    manual = (REPOSITORY / "docs/sweeps.md").read_text("utf-8")
    study.append("Snakefile", "\n" + re.search(r"(?s)```snakemake\n(.*?)```", manual)[1])


def gain(study) -> float:
    names = {}
    exec((study.folder / CONTROLLER).read_text("utf-8"), names)
    return -names["control"]([1.0])[0]


def riccati_gain(weight: float) -> float:
    """Of x' = -x + 2u + w, with gamma = 2 and this weight on u."""
    s = 4 / weight - 1 / 4
    return 2 / weight * ((1 + s) ** 0.5 - 1) / s


def test_the_manuals_rule_follows_each_edit_of_its_run(study):
    add_the_manuals_rule(study)
    study.edit("config/game.yaml", "control: 1", "control: 3")
    before = study.solution("game-gamma=5")
    done = jobs(study.snakemake(CONTROLLER))
    assert done == dict.fromkeys(("iterate", "evaluate", "publish", "solution.json"), 1)
    assert gain(study) == pytest.approx(riccati_gain(3))
    assert study.solution("game-gamma=5") == before

    # Undone, with no record left to compare, and asked for together with the rest.
    study.edit("config/game.yaml", "control: 3", "control: 1")
    shutil.rmtree(study.folder / ".snakemake")
    (study.folder / "results/runs/game-gamma=5/solution.json").write_text("edited")
    targets = CONTROLLER, "results/summary.csv"
    assert jobs(study.snakemake(*targets)) == {"publish": 2, "solution.json": 1, "summary": 1}
    assert gain(study) == pytest.approx(riccati_gain(1))
    assert study.solution("game-gamma=5") == before
    assert "Nothing to be done" in study.snakemake(*targets)

    study.edit("config/game.yaml", "-x + k*u", "x + k*u/100")
    output = study.snakemake(CONTROLLER, code=1)
    assert f"{RUN} has no solution.json. Its status is gamma_too_small" in output
    assert not (study.folder / "results/runs" / RUN / "solution.json").exists()


def test_an_own_rule_has_snakemakes_usual_care_and_the_lock(study):
    study.append("Snakefile", SLOW_RULE)
    made, hold = study.folder / "slow.txt", study.folder / "hold"
    hold.touch()
    process = drained(study.start("snakemake", "slow", "--cores", "1", "--config", "word=one"))
    try:
        wait_for(lambda: made.exists() and made.read_text(), process)
        assert "a sweep is running" in study.snakemake("--config", "word=one", code=2)
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    assert made.read_text().split()[1] != str(process.pid)  # it was not forced into a thread
    hold.unlink()
    for word in ("one", "two"):
        output = study.snakemake("slow", "--config", f"word={word}")
        assert made.read_text().endswith(f"{word}\n")
    assert "my handler" in output
    assert "rule slow:" in output


def test_commands_that_look_write_nothing_and_a_partial_sweep_deletes_nothing(study):
    study.edit("config/game.yaml", "[-1, 1]", "[-1, 2]")
    before = study.files()
    assert "iterate" in study.snakemake("--list-rules")
    assert f"iterate {RUN}" in study.snakemake("--dry-run")
    assert f"run: {RUN}" in study.snakemake("--dag")
    listed = study.snakemake("--summary")
    assert re.search(f"runs/{RUN}/metrics.json.*update pending", listed)
    assert re.search(f"{re.escape(study.logged_run())}/solution.json.*no update", listed)
    assert study.files() == before

    assert jobs(study.snakemake("--until", "lift")) == {"sample": 1, "lift": 1}
    after = study.files()
    assert all(after[file] == was for file, was in before.items() if "cache" not in file.parts)


def test_forcing_a_stage_reruns_those_after_it(study):
    done = jobs(study.snakemake(f"results/runs/{RUN}/metrics.json", "--forcerun", "iterate"))
    assert done == {"iterate": 1, "evaluate": 1, "publish": 1}


def test_a_configfile_that_snakemake_cannot_read_is_refused_with_the_way_round(study):
    (study.folder / "saved.yaml").write_text(CONFIG, "utf-16")
    output = study.snakemake("--configfile", "saved.yaml", code=2)
    assert "--config file=saved.yaml" in output
    assert "Traceback" not in output


def test_a_study_of_the_first_release_runs_with_its_profile_and_its_store(study):
    shutil.copytree(REPOSITORY / "tests/fixtures/study_0.1", study.folder / "old")
    for name in ("config", "results", "mlruns", "mlflow.db"):
        shutil.move(study.folder / name, study.folder / "old")
    library, study.folder = str(study.folder), study.folder / "old"
    # That release stamped no files, and gave its runs other keys and fewer tags.
    for file in study.folder.glob("results/runs/*/metrics.json"):
        file.write_text(re.sub(r',\s*"stamp": "\w+"', "", file.read_text("utf-8")), "utf-8")
    with closing(sqlite3.connect(study.folder / "mlflow.db")) as store, store:
        store.execute("UPDATE tags SET value = 'old' || value WHERE key = 'kpi.key'")
        store.execute("DELETE FROM tags WHERE key IN ('kpi.study', 'mlflow.user')")
    add_the_manuals_rule(study)
    (study.folder / "controllers").mkdir()
    (study.folder / CONTROLLER).write_text("made from an earlier result")
    study.edit("config/game.yaml", "control: 1", "control: 3")

    study.snakemake("study", CONTROLLER, PYTHONPATH=library)
    assert gain(study) == pytest.approx(riccati_gain(3))
    marked = "SELECT run_uuid FROM tags WHERE key = 'superseded'"
    keys = study.query(f"SELECT value, run_uuid IN ({marked}) FROM tags WHERE key = 'kpi.key'")
    assert {key for key, old in keys if not old} == {row["key"] for row in study.rows().values()}
    assert [old for key, old in keys if key.startswith("old")] == [1] * 4
