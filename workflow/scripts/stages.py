"""The cached rules, each one call of the library.

Each function imports its own part of the library, because a stage's cache key follows those
imports: an edit to the evaluation then reruns no `iterate`.
"""

import secrets
from functools import partial

from workflow.scripts.entries import compute, problem_of, read_entry
from workflow.scripts.jobs import Job, file_digest


def sample(job: Job) -> None:
    from kpi.errors import InputError
    from kpi.stages.sample import Samples, sample

    problem, given = problem_of(job), job.arguments

    def from_planned_logs() -> Samples:
        samples = sample(problem, given["samples"], given["seed"])
        if given["logs"]:
            from kpi.logs.files import log_files

            if {path: file_digest(path) for path in log_files(problem)} != given["logs"]:
                raise InputError("the logs changed while the sweep ran. Run it again.")
        return samples

    compute(job, from_planned_logs)


def lift(job: Job) -> None:
    from kpi.stages.lift import lift

    compute(job, partial(lift, problem_of(job), job.arguments["basis"]))


def generator(job: Job) -> None:
    from kpi.stages.generator import fit_generator

    compute(job, partial(fit_generator, problem_of(job)))


def cost(job: Job) -> None:
    from kpi.stages.cost import fit_cost

    compute(job, partial(fit_cost, problem_of(job)))


def iterate(job: Job) -> None:
    from kpi.solvers.settings import resolve
    from kpi.stages.iterate import iterate

    problem = problem_of(job)
    compute(job, partial(iterate, problem, resolve(problem, job.arguments["method"])))


def evaluate(job: Job) -> None:
    from kpi.stages.evaluate import evaluate
    from workflow.scripts.restating import restated

    compute(job, lambda solution: evaluate(restated(solution, job), **job.arguments["evaluation"]))


def figures(job: Job) -> None:
    from kpi.solution.figures import save_figures
    from kpi.verdict.report import answer_in

    report = read_entry(job.inputs["evaluate"]).value
    # A folder appears whole or not at all, as every file in the cache does.
    scratch = job.output.with_name(f".{secrets.token_hex(6)}.part")
    scratch.mkdir(parents=True)
    if report is not None:
        save_figures(answer_in(report), report, scratch)
    scratch.rename(job.output)
