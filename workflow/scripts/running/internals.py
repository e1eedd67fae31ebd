"""All that the workflow needs of Snakemake beyond its documented interfaces.

Each use has a fallback, with which results are still right, and a test that fails without it.
"""

import logging
import shlex
import sys
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import snakemake.io


def is_main(workflow: Any) -> bool:
    """False in a Snakemake that was started for one job, as on a cluster."""
    return bool(getattr(workflow, "is_main_process", "--target-jobs" not in sys.argv))


def command_line(workflow: Any) -> tuple[list[Path], dict[str, Any]]:
    """What --configfile and --config gave. `config` merges them, and has lost the files' places."""
    try:
        return [*workflow.config_settings.configfiles], dict(workflow.config_settings.config)
    except AttributeError:
        from kpi.cli.study import config_arguments
        from kpi.problem.files.yaml_file import parse_yaml

        files, given = config_arguments()
        return files, {key: parse_yaml(text) for key, text in given.items()}


def runs_jobs(workflow: Any) -> bool:
    """False for a command that only looks. Else it too takes the lock and saves the plan."""
    try:
        return workflow.executor_plugin is not None and not (workflow.dryrun or workflow.touch)
    except AttributeError:
        return True


def ignore_times(rules: Collection[str]) -> None:
    """Let no input of these rules count as newer. Else a touched or copied file reruns them.

    `ancient` would also stop a rerun from being passed on, and Snakemake then skips every job
    behind it, even one whose output is missing.
    """
    with suppress(AttributeError):
        usual = snakemake.io._IOFile.is_newer

        async def is_newer(file: Any, time: float) -> bool:
            return getattr(file.rule, "name", None) not in rules and await usual(file, time)

        snakemake.io._IOFile.is_newer = is_newer


def outdate(workflow: Any, output: Path) -> bool:
    """Have an output made again, if it is needed, and say whether that could be arranged.

    A param does so only with the default rerun triggers, and while `.snakemake/` has a record.
    """
    try:
        workflow.dag.forcefiles.add(output.as_posix())
    except AttributeError:
        return False
    return True


def tune(workflow: Any, rules: Collection[str]) -> None:
    """Called once the scheduler exists."""
    scheduler = getattr(workflow, "scheduler", None)
    with suppress(AttributeError):
        # The limiter spares a cluster's queue, and no flag turns it off. Each job leaves it a timer
        # that renews itself, so the cost of a long local sweep would grow as its square.
        if workflow.local_exec:
            workflow.scheduler.job_rate_limiter = None
    for name in ("_executor", "_local_executor"):
        if executor := getattr(scheduler, name, None):
            with suppress(AttributeError):
                _quote_python(executor)
                _use_threads(executor, rules)


def _quote_python(executor: Any) -> None:
    """Snakemake puts the interpreter's path in a job's script as it is, spaces and all."""
    if executor.get_python_executable() == sys.executable:
        executor.get_python_executable = lambda: shlex.quote(sys.executable)


def _use_threads(executor: Any, rules: Collection[str]) -> None:
    """Run these rules in threads. Else each job starts Snakemake anew, which takes seconds.

    --force-use-threads would apply to users' rules too, and does not reach a cluster's groups.
    """
    run, asked = executor.run_single_job, executor.use_threads

    def run_single_job(job: Any) -> Any:
        executor.use_threads = asked or job.name in rules
        return run(job)

    executor.run_single_job = run_single_job


def listen(hear: Callable[[str, Any], None], show: Callable[[str, Any], bool]) -> None:
    """Pass on the events that logger plugins get; ``show`` says which reach the terminal.

    A plugin would need a flag, and a user's `onstart` would replace one of ours. Without the
    events, Snakemake prints its usual lines, and a sweep that fails leaves no new summary.
    """

    def event(record: logging.LogRecord) -> str:
        return str(getattr(record, "event", "")).lower()

    def tap(record: logging.LogRecord) -> bool:
        hear(event(record), record)
        return True

    logger = logging.getLogger("snakemake.logging")
    logger.filters = [tap]
    for handler in logger.handlers:
        if handler.name == "DefaultStreamHandler" and not logger.isEnabledFor(logging.DEBUG):
            handler.addFilter(lambda record: show(event(record), record))
