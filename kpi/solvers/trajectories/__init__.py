"""Policy iteration along closed-loop trajectories."""
