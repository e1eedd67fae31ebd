"""The `summary` rule: one table and one figure of all the runs."""

from kpi.solution.files import replacing
from workflow.scripts.planning.plan import COMPARISON, Job
from workflow.scripts.reporting.records import record_of, table


def summary(job: Job) -> None:
    records = [*map(record_of, job.arguments["runs"])]
    with replacing(job.output) as scratch:
        scratch.write_bytes(table(records))
    if not job.arguments["figures"]:
        return COMPARISON.unlink(missing_ok=True)  # which would show other results
    from workflow.scripts.reporting.comparison import compare

    # The key in the image says which results it shows.
    whole = all(record["metrics"] for record in records)
    with replacing(COMPARISON) as scratch:
        compare(records).savefig(scratch, dpi=110, metadata={"Comment": job.key * whole})
