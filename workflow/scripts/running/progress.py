"""One line for each of the workflow's jobs, in place of a dozen. Users' rules keep their own."""

import sys
from collections.abc import Collection
from typing import Any


class Progress:
    def __init__(self, rules: Collection[str]) -> None:
        self._rules = rules
        self._messages: dict[int, str] = {}  # of our jobs, by Snakemake's number
        self._finished: list[str] = []

    def hear(self, event: str, record: Any) -> None:
        if event == "job_info" and record.rule_name in self._rules:
            self._messages[record.jobid] = record.rule_msg or record.rule_name

    def show(self, event: str, record: Any) -> bool:
        """Whether Snakemake should print this itself."""
        if event == "job_finished" and record.job_id in self._messages:
            self._finished.append(self._messages[record.job_id])
            return False
        if event == "progress" and self._finished:
            total = str(record.total)
            for done, message in enumerate(self._finished, record.done - len(self._finished) + 1):
                stage, _, runs = message.partition(" ")
                line = f"[{done:>{len(total)}}/{total}] {stage:<10} {runs}"
                print(line.rstrip(), file=sys.stderr, flush=True)
            self._finished.clear()
            return False
        if event == "job_info":
            return record.jobid not in self._messages
        return event not in ("job_started", "group_info") and "Select jobs" not in str(record.msg)
