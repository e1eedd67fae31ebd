"""`make bench`: every benchmark, or those named, as in `python -m benchmarks speed logs`."""

import sys
import time
from importlib import import_module

from benchmarks import show

NAMES = (
    *("rigs", "pairs", "refutation", "proofs", "kills"),  # which hunt for a wrong answer
    *("hard_plants", "gallery", "many_states", "core", "speed", "controllers", "logs", "sweeps"),
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"unknown benchmark {unknown.pop()}; choose from {', '.join(NAMES)}")
    for name in sys.argv[1:] or NAMES:
        print(f"\n## {name}\n", flush=True)
        begun = time.monotonic()
        show(import_module(f"benchmarks.{name}").run())
        print(f"\nThis took {(time.monotonic() - begun) / 60:.1f} minutes.")
