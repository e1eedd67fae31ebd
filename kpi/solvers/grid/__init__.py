"""Policy iteration on a grid, which finds the global optimum where the states are few."""
