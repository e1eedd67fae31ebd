"""Draws the figure of the benchmarks page: `python -m benchmarks.stall_figure`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import kpi
from benchmarks.reference import linear_design, load


def main() -> None:
    problem = load("f8_stall")
    solution = kpi.solve(problem)
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)

    def lost(time: float, x: np.ndarray) -> float:
        return 1.0 - abs(x[0])

    lost.terminal = True  # type: ignore[attr-defined]
    laws = {
        "linear design": (linear_design(solution), "#D55E00"),
        "kpi": (solution.control, "#0072B2"),
    }
    for name, (law, colour) in laws.items():
        for degrees, style in ((30, "-"), (25, "--")):
            path = solve_ivp(
                lambda t, x: problem.dynamics(x, law(x)),  # noqa: B023
                (0, 4),
                [np.radians(degrees), 0, 0],
                max_step=0.01,
                events=lost,
            )
            label = f"{name}, from {degrees}°"
            left.plot(path.t, np.degrees(path.y[0]), style, color=colour, label=label)
            right.plot(path.t, np.degrees([law(x) for x in path.y.T]), style, color=colour)
    left.set(xlabel="time (s)", ylabel="angle of attack (°)", ylim=(-5, 50))
    right.set(xlabel="time (s)", ylabel="tail deflection (°)")
    left.legend(frameon=False)
    figure.suptitle("Stall recovery of the F-8 aircraft, with no method settings")
    figure.savefig(Path(__file__).parents[1] / "docs" / "stall.png", dpi=100)


if __name__ == "__main__":
    main()
