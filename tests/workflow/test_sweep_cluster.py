"""The remote path: the Slurm profile's groups and resources, with a local script for sbatch."""

import json
import re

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
    for rule in ("lift", "generator", "cost", "iterate", "evaluate", "publish"):
        for entry in (study.folder / "results/cache" / rule).iterdir():
            entry.unlink()
    config = study.folder / "config/config.yaml"
    config.write_text(config.read_text("utf-8").partition('  "=')[0])
    (study.folder / "submit.sh").write_text(SUBMIT)
    study.run(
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
    assert study.solution("game-gamma=2") == finished.solution("game-gamma=2")
    assert study.tracked() == finished.tracked()
