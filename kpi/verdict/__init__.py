"""Whether a solution can be trusted, judged on states that its fit never saw."""
