"""Write two fields with their arrays and a config file: `python config/fields/generate.py FOLDER`.

Both are collocated at Chebyshev points. The Allen-Cahn equation is set up as in Corbin and Kramer's
PPR examples, and Burgers' as in Nakamura-Zimmerer, Gong and Kang's QRnet.
"""

import sys
from pathlib import Path

import numpy as np
import yaml
from numpy.polynomial import chebyshev


def collocation(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points from 1 down to -1, the matrix that differentiates there, and quadrature weights."""
    points, each = chebyshev.chebpts2(count)[::-1], np.eye(count)
    to_series = np.linalg.inv(chebyshev.chebvander(points, count - 1))
    slopes = chebyshev.chebval(points, chebyshev.chebder(each)).T
    areas = chebyshev.chebval(1, chebyshev.chebint(each, lbnd=-1))
    return points, slopes @ to_series, areas @ to_series


def waves(phase: np.ndarray, modes: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Random sums of sines, the k-th of size up to 1/k."""
    return sum(
        rng.uniform(-1, 1, (count, 1)) * np.sin(k * phase) / k for k in range(1, modes + 1)
    ) + np.zeros(len(phase))


def allen_cahn(states: int = 129, starts: int = 300) -> tuple[dict, np.ndarray]:
    """The keys and a hard start. Three heaters must move an interface to 0.5 and hold it."""
    y, slope, _ = collocation(states)
    profile, rng = np.tanh((y - 0.5) / 0.02**0.5), np.random.default_rng(0)
    diffusion = 0.01 * slope @ slope * (np.abs(y) < 1)[:, None]
    hard = 0.53 * y - 0.47 * np.sin(1.5 * np.pi * y) - profile
    family = hard + 0.3 * waves(np.pi * (y + 1) / 2, 6, starts, rng)
    return {
        "states": {"x": states},
        "controls": {"u": 3},
        "parameters": {
            "A": diffusion + np.diag(1 - 3 * profile**2),
            "B": np.eye(states)[:, (states - 1) * np.arange(1, 4) // 4],
            "r": profile,
        },
        "dynamics": {"x": "A@x - 3*r*x^2 - x^3 + B@u"},
        "cost": {"state": "sum(0.05*x^2 + 2*x^4)", "control": 0.5},
        "starts": family * rng.uniform(0.2, 1.4, (starts, 1)).clip(max=1),
    }, hard


def burgers(states: int = 64, starts: int = 600) -> tuple[dict, np.ndarray]:
    """The keys and a hard start. A reaction in the middle is unstable, and the ends are held."""
    y, slope, weights = collocation(states + 2)
    y, inside, rng = y[1:-1], np.s_[1:-1, 1:-1], np.random.default_rng(0)
    patches = (1 - ((y[:, None] - [-0.6, 0.6, 0]) / 0.2) ** 2).clip(min=0)
    return {
        "states": {"x": states},
        "controls": {"u": 2},
        "parameters": {
            "A": 0.02 * (slope @ slope)[inside],
            "B": patches[:, :2],
            "D": slope[inside],
            "alpha": patches[:, 2],
            "w": weights[1:-1],
        },
        "dynamics": {"x": "A@x - D@(x^2)/2 + alpha*x*exp(-0.1*x) + B@u"},
        "cost": {"state": "sum(w*x^2)", "control": 0.5},
        "starts": waves(np.pi * y, 10, starts, rng) * rng.uniform(1, 2, (starts, 1)),
    }, -2 * np.sin(np.pi * y)


def write(path: Path, keys: dict) -> Path:
    """A problem file, with its arrays as CSV files in a folder of the same name."""

    def saved(name: str, array: np.ndarray) -> str:
        np.savetxt(path.with_suffix("") / f"{name}.csv", array, "%.17g", ",")
        return f"{path.stem}/{name}.csv"

    path.with_suffix("").mkdir(parents=True, exist_ok=True)
    files = {name: saved(name, array) for name, array in keys["parameters"].items()}
    keys = keys | {"parameters": files, "starts": saved("starts", keys["starts"])}
    path.write_text(yaml.safe_dump(keys, sort_keys=False), "utf-8")
    return path


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    folder, fields = Path(sys.argv[1]), (allen_cahn, burgers)
    paths = [write(folder / f"{field.__name__}.yaml", field()[0]) for field in fields]
    runs = {f"{path.stem}_field": {"problem": path.name} for path in paths}
    (folder / "config.yaml").write_text(yaml.safe_dump({"experiments": runs}), "utf-8")
