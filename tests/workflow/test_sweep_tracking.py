"""The `track` job against real stores, in this process, which imports MLflow once."""

import shutil

import pytest

from workflow.scripts.planning.plan import DEFAULT_CONFIG
from workflow.scripts.planning.planner import make_plan
from workflow.scripts.reporting import store
from workflow.scripts.reporting.publishing import publish


@pytest.fixture
def track(study, monkeypatch):
    """Tracks the study's runs in a copy of its store. It may be given another."""
    monkeypatch.chdir(study.folder)
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.delenv("MLFLOW_EXPERIMENT_NAME", raising=False)
    monkeypatch.delenv("MLFLOW_ALLOW_FILE_STORE", raising=False)
    from workflow.scripts.reporting.tracking import track

    shutil.copy("mlflow.db", "shared.db")

    def run(uri=f"sqlite:///{study.folder}/shared.db"):
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
        job = make_plan(DEFAULT_CONFIG).totals["track"]
        warning = track(job)
        assert store.tracked(job) == (warning is None)
        return warning

    return run


@pytest.fixture
def client(study, track):
    from mlflow import MlflowClient

    client = MlflowClient(f"sqlite:///{study.folder}/shared.db")
    # Its artifacts go here, and not to the folder that the study was copied from.
    client.rename_experiment(client.get_experiment_by_name("kpi").experiment_id, "earlier")
    client.create_experiment("kpi", (study.folder / "artifacts").as_posix())
    return client


def runs_in(client, search=""):
    return client.search_runs([client.get_experiment_by_name("kpi").experiment_id], search)


def test_a_sqlite_address_may_carry_a_query(finished, study, track):
    assert track("sqlite:///new.db?timeout=30") is None
    assert study.tracked("new.db") == finished.tracked()
    assert not any(study.folder.glob("*timeout*"))


@pytest.mark.parametrize("uri", ["file:./store", "./store", "nonsense://store"])
def test_a_store_that_mlflow_refuses_is_promised_no_catching_up(track, uri):
    warning = track(uri)
    assert "sqlite:///FILE" in warning
    assert "catches up" not in warning


def test_a_deleted_experiment_comes_back_with_the_current_runs_alone(client, track, study):
    track()
    experiment = client.get_experiment_by_name("kpi").experiment_id
    theirs = client.create_run(experiment, run_name="theirs").info.run_id
    client.delete_experiment(experiment)
    track()
    assert sorted(run.info.run_name for run in runs_in(client)) == sorted(study.rows())
    assert client.get_run(theirs).info.lifecycle_stage == "deleted"


def test_only_this_studys_old_results_are_superseded_and_they_can_return(client, track, study):
    def current():
        return {run.data.tags["kpi.key"] for run in runs_in(client, "tags.superseded IS NULL")}

    track()
    first = current()
    tags = {"kpi.key": "theirs", "mlflow.user": "another"}
    client.create_run(runs_in(client)[0].info.experiment_id, tags=tags, run_name="game-gamma=2")
    for old, new in ("{k: 2}", "{k: 2, unused: 1}"), ("{k: 2, unused: 1}", "{k: 2}"):
        study.edit("config/game.yaml", old, new)
        runs = make_plan(DEFAULT_CONFIG).runs.values()
        for run in runs:
            publish(run.jobs["publish"])
        track()
        assert current() == {"theirs", *(run.key for run in runs)}
    assert current() == first | {"theirs"}
    assert len(runs_in(client)) == 4 + 3 + 1
