"""`make bench`: every benchmark, or those named, as in `python -m benchmarks speed logs`."""

import sys
from importlib import import_module

from benchmarks import show

NAMES = (
    "speed",
    "logs",
    "rigs",
    "controllers",
    "sweeps",
    "kills",
    "core",
    "hard_plants",
    "proofs",
    "gallery",
    "many_states",
    "refutation",
    "pairs",
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"unknown benchmark {unknown.pop()}; choose from {', '.join(NAMES)}")
    for name in sys.argv[1:] or NAMES:
        print(f"\n## {name}\n")
        show(import_module(f"benchmarks.{name}").run())
