"""Kills, crashes, bad input and lost stores, all real."""

import os
import shutil
import signal
import socket
from base64 import urlsafe_b64encode
from contextlib import suppress
from pathlib import Path

import psutil
from studies import LOGGED, Study, drained, free_port, jobs, wait_for

BROKEN_ITERATE = """

_sound = iterate


def iterate(problem, *stages):
    import os, signal

    if problem.gamma == 2:
        os.kill(os.getpid(), signal.SIGKILL)
    if problem.gamma == 0.1:
        raise ZeroDivisionError("planted")
    return _sound(problem, *stages)
"""


def test_the_same_command_finishes_a_sweep_killed_again_and_again(finished, study):
    for name in ("results", "mlruns", ".snakemake"):
        shutil.rmtree(study.folder / name)
    (study.folder / "mlflow.db").unlink()
    moments = {
        "solving": lambda: any(study.folder.glob("results/cache/iterate/[0-9a-f]*")),
        "making the store": lambda: any(p.stat().st_size for p in study.folder.glob("*.part")),
        "logging a run": lambda: any(study.folder.glob("mlruns/*/*/artifacts/metrics.json")),
    }
    for moment, reached in moments.items():
        process = drained(study.start("snakemake", "--cores", "1"))
        try:
            wait_for(reached, process)
            workers = psutil.Process(process.pid).children()
            assert workers
            if moment == "making the store":  # Snakemake alone, whose workers must then leave
                process.kill()
                _, alive = psutil.wait_procs(workers, timeout=5)
                assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)
                assert not (study.folder / "mlflow.db").exists()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        assert process.wait() == -signal.SIGKILL, moment
    # As when a kill falls between a job's end and Snakemake's record of it.
    entry = next(study.folder.glob("results/cache/evaluate/*.pickle")).relative_to(study.folder)
    marker = study.folder / ".snakemake/incomplete" / urlsafe_b64encode(bytes(entry)).decode()
    marker.write_text("{}")
    done = jobs(study.snakemake())
    assert "iterate" not in done
    assert (done["evaluate"], done["track"]) == (1, 1)
    assert study.numbers() == finished.numbers()
    assert study.tracked() == finished.tracked()


def test_a_crash_loses_no_result_and_passes_no_old_one_for_new(finished, study):
    study.append("Snakefile", "\nonerror:\n    print('my handler')\n")
    with (study.folder / "kpi/stages/iterate.py").open("a") as file:
        file.write(BROKEN_ITERATE)
    with (study.folder / "config/config.yaml").open("a") as file:
        file.write("  twice: {problem: twice.yaml, method: {seed: 1}}\n")
    (study.folder / "config/twice.yaml").write_text(LOGGED.replace("[x], gain", "[x, 2*x], gain"))
    output = study.snakemake(code=1)
    # An edit to the iteration reruns it, and nothing before it. The first three are the new run's.
    assert jobs(output) == {"sample": 1, "lift": 1, "cost": 1} | dict.fromkeys(
        ("iterate", "evaluate", "publish"), 2
    )
    rows = study.rows()
    sound = [name for name, row in rows.items() if row["status"] == "converged"]
    assert len(sound) == 2
    reasons = {"game-gamma=2": "died", "game-gamma=0.1": "planted", "twice": "collinear"}
    for name, reason in reasons.items():
        assert rows[name]["status"] == "unfinished"
        assert reason in rows[name]["reason"]
        assert rows[name]["reason"] in output
        assert ("an earlier result" in rows[name]["reason"]) == (name != "twice")
    assert study.solution("game-gamma=2") == finished.solution("game-gamma=2")
    assert "my handler" in output
    assert "Traceback" not in output
    keys = {key for (key,) in study.query("SELECT value FROM tags WHERE key = 'kpi.key'")}
    assert [name for name, row in rows.items() if row["key"] in keys] == sound
    superseded = study.query("SELECT count(*) FROM tags WHERE key = 'superseded'")
    assert superseded == [(len(finished.rows()),)]

    store = (study.folder / "mlflow.db").read_bytes()
    study.edit("config/config.yaml", "2, 5]", "2, 5, 8]")
    study.snakemake("summary", code=1)
    assert study.rows()["game-gamma=8"]["status"] == "converged"
    assert (study.folder / "mlflow.db").read_bytes() == store


def test_an_invalid_log_stops_the_sweep_before_any_job(tmp_path):
    study = Study.write(tmp_path / "study")
    study.add_code()
    study.edit("config/log.csv", "time,x,u", "time,y,u")
    output = study.snakemake(code=2)
    assert "log.csv" in output
    assert "Traceback" not in output
    assert not (study.folder / "results").exists()


def test_artifacts_follow_a_moved_folder_and_a_deleted_store_is_refilled(finished, study):
    def artifacts_are_here() -> bool:
        folders = [Path(uri) for (uri,) in study.query("SELECT artifact_uri FROM runs")]
        return all(f.is_relative_to(study.folder) and any(f.glob("*.json")) for f in folders)

    assert not artifacts_are_here()
    assert jobs(study.snakemake()) == {"track": 1, "all": 1}
    assert artifacts_are_here()
    assert study.tracked() == finished.tracked()

    (study.folder / "mlflow.db").unlink()
    assert jobs(study.snakemake()) == {"track": 1, "all": 1}
    assert artifacts_are_here()
    assert study.tracked() == finished.tracked()


def test_a_server_that_was_down_is_caught_up(finished, study):
    port = free_port()
    variables = {"MLFLOW_TRACKING_URI": f"http://127.0.0.1:{port}"}
    output = study.snakemake(**variables, MLFLOW_HTTP_REQUEST_MAX_RETRIES="0")
    assert "MLflow is not up to date" in output
    assert study.rows() == finished.rows()

    def listening() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    options = ["--backend-store-uri", "sqlite:///server.db", "--workers", "1", "--port", str(port)]
    light = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    server = drained(study.start("mlflow", "server", *options, **light))
    try:
        wait_for(listening, server)
        output = study.snakemake(**variables)
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()
    assert jobs(output) == {"track": 1, "all": 1}
    assert study.tracked("server.db") == finished.tracked()
    assert len([*study.folder.glob("mlartifacts/*/*/artifacts/solution.json")]) == 3
