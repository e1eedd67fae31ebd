"""The remote path: the Slurm profile's groups and resources, with a local script for sbatch."""

import json
import re
import shutil
import sys
from pathlib import Path

from studies import jobs

SUBMIT = """\
#!/bin/sh
cp "$1" "submitted-$$.sh"
# The jobs must follow the plan that was submitted, and not a file that has changed since.
echo 'half: [edited' > config/config.yaml
sh "$1" > "job-$$.log" 2>&1
echo $$
"""


def test_a_run_goes_to_a_cluster_in_two_submissions_and_is_tracked_here(finished, study):
    study.edit("config/config.yaml", "[0.1, 2, 5]", "[2]")
    for rule in ("lift", "generator", "cost", "iterate", "evaluate"):
        for entry in (study.folder / "results/cache" / rule).iterdir():
            entry.unlink()
    shutil.rmtree(study.folder / "results/runs")
    (study.folder / "results/cache/plan.pickle").unlink()
    study.append("Snakefile", "\nonstart:\n    print('my handler')\n")
    # Snakemake writes the interpreter's path into each job's script.
    (study.folder / "my env").symlink_to(sys.prefix)
    study.python = str(study.folder / "my env" / Path(sys.executable).relative_to(sys.prefix))
    config = study.folder / "config/config.yaml"
    config.write_text(config.read_text("utf-8").partition('  "=')[0])
    (study.folder / "submit.sh").write_text(SUBMIT)
    output = study.run(
        "snakemake",
        *("--profile", "profiles/slurm", "--executor", "cluster-generic"),
        *("--cluster-generic-submit-cmd", "sh submit.sh", "--seconds-between-status-checks", "1"),
    )
    submitted = [
        json.loads(re.search(r"# properties = (.*)", script.read_text("utf-8"))[1])
        for script in study.folder.glob("submitted-*.sh")
    ]
    assert sorted(job["groupid"] for job in submitted) == ["fit", "solve"]
    for job in submitted:
        assert job["threads"] == 1
        assert 1000 <= job["resources"]["mem_mb"] < 2000
        assert job["resources"]["runtime"] >= 2
    assert "my handler" in output
    assert jobs(output)["iterate"] == 1
    logs = "".join(log.read_text("utf-8") for log in study.folder.glob("job-*.log"))
    assert logs.count("Building DAG") == 2  # Snakemake starts once for each group
    assert study.solution("game-gamma=2") == finished.solution("game-gamma=2")
    assert study.tracked() == finished.tracked()
