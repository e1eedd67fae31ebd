"""`kpi ui`: a light MLflow server on loopback, and the link to the table of runs."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from http.client import HTTPConnection

from kpi.cli import plain_errors
from kpi.errors import InputError
from workflow.scripts.reporting import internals, store

_HOST = "127.0.0.1"
_USUAL_PORT = 5000
_PATIENCE = 180  # seconds


def serve(port: int) -> None:
    store.quieten(os.environ)
    uri, database = store.tracking_uri(), store.database()
    if database is not None and not database.exists():
        raise InputError(f"there is no {database} here. Run `snakemake --cores 8` first.")
    if uri.startswith(("http://", "https://")):
        print(f"The runs are at {uri.rstrip('/')}{_table()}")
        return
    port = _free_port(port)
    page = _table()
    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", uri]
    # With its default workers and job runner, MLflow takes seven times the memory.
    command += ["--host", _HOST, "--port", str(port), "--workers", "1"]
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    for ending in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        server = subprocess.Popen(
            command, env=environment, stdout=log, stderr=log, start_new_session=True
        )
        try:
            if _comes_up(server, port):
                print(f"The runs are at http://{_HOST}:{port}{page}\nCtrl-C stops.", flush=True)
                server.wait()
            log.seek(0)
            sys.exit(f"{log.read()[-3000:]}\nkpi: MLflow's server stopped, or did not start.")
        except KeyboardInterrupt:
            pass
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGTERM)
            server.wait()


def _table() -> str:
    """The address of the runs. MLflow's front page is about language models, and is empty."""
    from mlflow import MlflowClient

    name = store.experiment_name()
    try:
        internals.follow_move()
        experiment = MlflowClient(store.tracking_uri()).get_experiment_by_name(name)
    except Exception as error:
        if not (complaint := store.complaint(error)):
            raise
        raise InputError(complaint) from None
    if experiment is None:
        raise InputError(f"the store has no experiment '{name}'. Run `snakemake --cores 8` first.")
    view = internals.VIEW_LINK * (internals.VIEW_TAG in experiment.tags)
    return f"/#/experiments/{experiment.experiment_id}/runs?workflowType=machine_learning{view}"


def _free_port(given: int) -> int:
    for port in [given] if given else [_USUAL_PORT, 0]:
        with suppress(OSError, OverflowError), socket.create_server((_HOST, port)) as probe:
            return int(probe.getsockname()[1])
    raise InputError(f"--port: {given} is taken or not allowed. Choose another, or leave it out.")


def _comes_up(server: subprocess.Popen[bytes], port: int) -> bool:
    deadline = time.monotonic() + _PATIENCE
    while server.poll() is None and time.monotonic() < deadline:
        connection = HTTPConnection(_HOST, port, timeout=_PATIENCE)
        try:
            connection.request("GET", "/health")
            return connection.getresponse().status == 200
        except OSError:
            time.sleep(0.2)
        finally:
            connection.close()
    return False


if __name__ == "__main__":
    with plain_errors():
        serve(int(sys.argv[1]))
