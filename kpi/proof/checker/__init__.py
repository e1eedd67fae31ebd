"""All that `kpi.check` runs. It imports nothing from the search. See docs/proofs.md."""
