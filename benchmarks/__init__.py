"""Speed, memory and the slow accuracy runs. Each module's `run` gives rows for one table."""

Row = tuple[str, str, str]  # the work, what was measured, and the target


def show(rows: list[Row]) -> None:
    print("| Work | Measured | Target |\n|---|---|---|")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
