"""What an exported file says of itself."""

import textwrap

from kpi.solution.answer import Answer


def about(solution: Answer) -> list[str]:
    """Lines of plain ASCII for the head of the file."""
    problem = solution.problem
    lines = ["State feedback written by kpi. Export again rather than editing it.", ""]
    for index, (name, (low, high)) in enumerate(problem.region.items()):
        lines.append(f"x[{index}]: {name}, solved for starts in [{low:g}, {high:g}]")
    lines += [f"u[{index}]: {name}" for index, name in enumerate(problem.controls)]
    for note in solution.notes:
        lines += ["", *textwrap.wrap(f"Note: {note}", 90)]
    # Nothing from a solution file may end the comment that it stands in.
    allowed = " ,.:;%()[]=+-_'"
    return [
        "".join(c if c.isalnum() or c in allowed else " " for c in line)
        .encode("ascii", "xmlcharrefreplace")
        .decode()
        for line in lines
    ]
