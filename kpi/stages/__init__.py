"""The six stages, in the paper's order: sample, lift, generator, cost, iterate, evaluate."""
